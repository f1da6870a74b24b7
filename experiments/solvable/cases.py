"""A random case: a system, crossed with coordinates, units, habits, parameters and statistics."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.solvable.anomalies import Anomalous
from experiments.solvable.chance import Chance
from experiments.solvable.charts import CHARTS, PLAIN, Chart
from experiments.solvable.families import COUNTS, KINKED, ORDINARY, Family, family_of
from experiments.solvable.guises import Guise, draw_guise
from experiments.solvable.habits import PRODUCTS, SPELLED_OUT, Habits
from experiments.solvable.linear import Linear, LinearMap
from experiments.solvable.parameters import Dial, draw_dial, draw_dial_at_zero
from experiments.solvable.payoffs import draw_payoff
from experiments.solvable.stated import Joint, Stated, draw_stated, joint
from experiments.solvable.statistics import Probability, Statistic, draw_statistic
from experiments.solvable.systems import Law, System

MOST_ENTRIES = 4
# People write a matrix out term by term only if it is small.
LARGEST_SPELLED_OUT = 3
# `float(t)` takes the slow backend, on which a stiffer model would only run out of time.
STIFFEST_UNFUSED = 10
GAIN = "gain"  # the observable's knob, which multiplies the argument of each statistic


@dataclass
class Case:
    seed: int
    family: Family
    system: System
    chart: Chart
    units: Tensor  # the state is units * chart(z)
    form: str  # "SDE", "Map", or the `sde_type` of a torchsde model
    dtype: torch.dtype
    habits: Habits
    dials: list[Dial]
    packed: bool  # whether the model's parameters are one vector
    statistics: list[Statistic]
    start: str
    z0: Tensor
    T: float
    guise: Guise
    stated: list[Stated]  # if any, these are asked for, of the one statistic, in place of its mean

    @property
    def horizons(self) -> list[float]:
        return self.system.horizons(self.T)

    @property
    def has_units(self) -> bool:
        return bool((self.units != 1).any())

    @property
    def description(self) -> str:
        scaled = "units " + "/".join(f"{unit:.0e}" for unit in self.units.tolist())
        traits = [
            *self.system.traits,
            f"d={self.system.size}",
            f"stiffness {self.system.stiffness:.0f}",
            *([self.chart.name] if self.chart is not PLAIN else []),
            *([scaled] if self.has_units else []),
            f"from {self.start}",
            f"T={self.T:.2g}" if self.system.known_at_finite_T else "long run only",
            self.form,
            str(self.dtype).removeprefix("torch."),
            *self.habits.traits(),
            *self.guise.traits(),
            "by " + " ".join(dial.description for dial in self.dials),
            "of " + " and ".join(statistic.name for statistic in self.stated or self.statistics),
        ]
        return ", ".join(traits)


def draw(seed: int) -> Case:
    chance, family = Chance(seed), family_of(seed)
    T = chance.log_uniform(*family.horizons)
    system = family.draw_system(chance, T)
    size, factors, horizons = system.size, system.drawn_factors(), system.horizons(T)
    # A chart suits states of order one, and would move an anomaly's resting point off zero.
    keeps_coordinates = system.dt or system.chaotic or isinstance(system, Anomalous)
    chart = PLAIN if keeps_coordinates or system.delay else chance.weighted(CHARTS)
    has_units = family is not COUNTS and chance.happens(0.5)
    units = 10 ** chance.between(-3, 3, size) if has_units else torch.ones(size).double()
    start, z0 = _start(chance, system)

    def laws(direction: Tensor) -> list[Law]:
        return [system.law(factors, z0, horizon, direction) for horizon in horizons]

    # The first coordinate is the slow one, which most knobs reach.
    coordinates = [0, chance.randrange(size)][: 1 + chance.happens(0.35)]
    statistics = system.statistics or [
        draw_statistic(chance, size, coordinate, laws) for coordinate in coordinates
    ]
    form = _form(chance, system, chart)
    habits = Habits(
        product=chance.choice(PRODUCTS + SPELLED_OUT * (size <= LARGEST_SPELLED_OUT)),
        buffers=chance.happens(0.5),
        autograd=system.has_energy and chance.happens(0.4),
        float_time=system.timed and system.stiffness < STIFFEST_UNFUSED and chance.happens(0.3),
    )
    dtype = chance.choice([torch.float32, torch.float64])
    dials = _dials(chance, system, form, units, statistics)
    by_sigma, has_sigma = any(dial.knob == "noise" for dial in dials), form in ("SDE", "Map")
    guise = draw_guise(seed, system, plain=chart is PLAIN, has_sigma=has_sigma, by_sigma=by_sigma)
    stated, chance_of_stated = [], Chance(f"stated {seed}")
    can_state = family is ORDINARY and type(system) in (Linear, LinearMap) and not guise.timed
    if family is KINKED:

        def scattered_laws(direction: Tensor) -> list[Law]:
            return [guise.law(system, factors, z0, horizon, direction) for horizon in horizons]

        statistics[0] = draw_payoff(chance, statistics[0].direction, scattered_laws)
    elif can_state and chance_of_stated.happens(0.35):
        direction = statistics[0].direction

        def at_one_time(z0: Tensor, t: float, w: Tensor) -> Law:
            return guise.law(system, factors, z0, t, w)

        def joint_law(T: float, lags: list[float]) -> Joint:
            return joint(system, at_one_time, z0, T, lags, direction)

        stated = draw_stated(chance_of_stated, system, T, joint_law)
        if any(dial.knob == GAIN for dial in dials):  # it would move the edges
            stated = [statistic for statistic in stated if statistic.name != "histogram"]
        statistics = [Statistic("mean", direction)] if stated else statistics
    return Case(
        seed=seed,
        family=family,
        system=system,
        chart=chart,
        units=units,
        form=form,
        dtype=dtype,
        habits=habits,
        dials=dials,
        packed=chance.happens(0.3),
        statistics=statistics,
        start=start,
        z0=z0,
        T=T,
        guise=guise,
        stated=stated,
    )


def _start(chance: Chance, system: System) -> tuple[str, Tensor]:
    if system.start:
        return system.start, system.draw_start(chance)
    start = chance.weighted({"anywhere": 3, "the origin": 1, "the long-run mean": system.settles})
    z0 = system.draw_start(chance) * (start == "anywhere")
    if start == "the long-run mean":  # which leaves a mode with no noise unexcited
        axes = torch.eye(system.size).double()
        settled = [system.law(system.drawn_factors(), z0, math.inf, axis) for axis in axes]
        z0 = torch.stack([law.weights @ law.means for law in settled])
    return start, z0


def _form(chance: Chance, system: System, chart: Chart) -> str:
    if system.dt:
        return "Map"
    if system.delay:
        return "SDE"
    noisy = bool(system.constants["G"].any())
    additive = (chart is PLAIN and system.steady_noise) or not noisy
    # A flow's noise must follow its scale and its speed, which a fixed `sigma` cannot do.
    share = 0.25 if system.chaotic and noisy else 0.65
    return "SDE" if additive and chance.happens(share) else chance.choice(["ito", "stratonovich"])


def _dials(
    chance: Chance, system: System, form: str, units: Tensor, statistics: list[Statistic]
) -> list[Dial]:
    G, has_sigma = system.constants["G"], form in ("SDE", "Map")
    idle = {"fast_rate", "coupling"} if system.size == 1 else set()
    if not G.any() or (has_sigma and not (system.diagonal_noise and system.size < MOST_ENTRIES)):
        idle.add("noise")
    if G.any() and has_sigma:
        idle |= set(system.noise_knobs) - {"noise"}
    knobs = [knob for knob in system.knobs if knob not in idle]
    has_jump = any(isinstance(statistic, Probability) for statistic in statistics)
    if not has_jump and not system.chaotic and chance.happens(0.4):
        knobs.append(GAIN)
    knobs = chance.sample(knobs, chance.randint(1, min(MOST_ENTRIES, len(knobs))))
    if system.studied:
        knobs = [system.studied, *(knob for knob in knobs[1:] if knob != system.studied)]

    def dial(knob: str) -> Dial:
        if knob == "delay":  # the parameter is the model's `delay` itself
            return Dial(knob, "plain", G.new_tensor(system.delay), system.delay)
        return (draw_dial_at_zero if knob == system.at_zero else draw_dial)(chance, knob)

    if not (has_sigma and "noise" in knobs):
        return [dial(knob) for knob in knobs]
    # The parameter is the model's `sigma` itself, with an entry for each coordinate.
    levels = G.diagonal()
    sigma = Dial("noise", "plain", units * levels, units * levels.where(levels != 0, 1))
    others = [knob for knob in knobs if knob != "noise"][: MOST_ENTRIES - system.size]
    return [sigma, *map(dial, others)]
