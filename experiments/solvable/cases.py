"""A random case: a system, crossed with coordinates, units, habits, parameters and statistics."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.charts import CHARTS, PLAIN, Chart
from experiments.solvable.guises import Guise, draw_guise
from experiments.solvable.habits import PRODUCTS, SPELLED_OUT, Habits
from experiments.solvable.linear import Linear, LinearMap, draw_map, draw_sde
from experiments.solvable.parameters import Dial, draw_dial
from experiments.solvable.rotation import rotate
from experiments.solvable.stated import Joint, Stated, draw_stated, joint
from experiments.solvable.statistics import Probability, Statistic, draw_statistic
from experiments.solvable.systems import Law, System
from experiments.solvable.wells import draw_well

FAMILIES = {draw_sde: 7, draw_map: 1.5, draw_well: 1.5}
SIZES = {1: 2, 2: 5, 3: 3, 4: 2, 5: 0.5, 6: 0.5}
MOST_ENTRIES = 4
# People write a matrix out term by term only if it is small.
LARGEST_SPELLED_OUT = 3
# `float(t)` takes the slow backend, on which a stiffer model would only run out of time.
STIFFEST_UNFUSED = 10
GAIN = "gain"  # the observable's knob, which multiplies the argument of each statistic


@dataclass
class Case:
    seed: int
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
            f"T={self.T:.2g}",
            self.form,
            str(self.dtype).removeprefix("torch."),
            *self.habits.traits(),
            *self.guise.traits(),
            "by " + " ".join(f"{dial.knob}({dial.transform})" for dial in self.dials),
            "of " + " and ".join(own.name for own in self.stated or self.statistics),
        ]
        return ", ".join(traits)


def draw(seed: int) -> Case:
    chance = Chance(seed)
    T = chance.log_uniform(0.5, 4)
    system = _system(chance, T)
    size = system.size
    chart = PLAIN if system.dt else chance.weighted(CHARTS)
    units = 10 ** chance.between(-3, 3, size) if chance.happens(0.5) else torch.ones(size).double()
    start = chance.weighted({"anywhere": 3, "the origin": 1, "the long-run mean": system.settles})
    z0, factors = chance.signed(size) * (start == "anywhere"), dict.fromkeys(system.knobs, 1.0)
    if start == "the long-run mean":  # which leaves a mode with no noise unexcited
        settled = [system.law(factors, z0, math.inf, axis) for axis in torch.eye(size).double()]
        z0 = torch.stack([law.weights @ law.means for law in settled])

    def laws(direction: Tensor) -> list[Law]:
        return [
            system.law(factors, z0, own, direction) for own in [T, *[math.inf] * system.settles]
        ]

    # The first coordinate is the slow one, which most knobs reach.
    coordinates = [0, chance.randrange(size)][: 1 + chance.happens(0.35)]
    statistics = [draw_statistic(chance, size, own, laws) for own in coordinates]
    form = _form(chance, system, chart)
    habits = Habits(
        product=chance.choice(PRODUCTS + SPELLED_OUT * (size <= LARGEST_SPELLED_OUT)),
        buffers=chance.happens(0.5),
        autograd=system.has_energy and chance.happens(0.4),
        float_time=system.timed and system.stiffness < STIFFEST_UNFUSED and chance.happens(0.3),
    )
    dtype = chance.choice([torch.float32, torch.float64])
    dials = _dials(chance, system, form, units, statistics)
    by_sigma, has_sigma = any(own.knob == "noise" for own in dials), form in ("SDE", "Map")
    guise = draw_guise(seed, system, plain=chart is PLAIN, has_sigma=has_sigma, by_sigma=by_sigma)
    stated, chance_of_stated = [], Chance(f"stated {seed}")
    if type(system) in (Linear, LinearMap) and not guise.timed and chance_of_stated.happens(0.35):
        direction = statistics[0].direction

        def at_one_time(z0: Tensor, t: float, w: Tensor) -> Law:
            return guise.law(system, factors, z0, t, w)

        def joint_law(T: float, lags: list[float]) -> Joint:
            return joint(system, at_one_time, z0, T, lags, direction)

        stated = draw_stated(chance_of_stated, system, T, joint_law)
        if any(own.knob == GAIN for own in dials):  # it would move the edges
            stated = [own for own in stated if own.name != "histogram"]
        statistics = [Statistic("mean", direction)] if stated else statistics
    return Case(
        seed=seed,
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


def _system(chance: Chance, T: float) -> System:
    size = chance.weighted(SIZES)
    stiffness = chance.log_uniform(1, 1000) if size > 1 else 1.0
    system = chance.weighted(FAMILIES)(chance, size, stiffness, T)
    can_turn = size > 1 and not system.dt and not system.timed
    return rotate(chance, system) if can_turn and chance.happens(0.12) else system


def _form(chance: Chance, system: System, chart: Chart) -> str:
    if system.dt:
        return "Map"
    additive = (chart is PLAIN and system.steady_noise) or not system.constants["G"].any()
    return "SDE" if additive and chance.happens(0.65) else chance.choice(["ito", "stratonovich"])


def _dials(
    chance: Chance, system: System, form: str, units: Tensor, statistics: list[Statistic]
) -> list[Dial]:
    G, has_sigma = system.constants["G"], form in ("SDE", "Map")
    idle = {"fast_rate", "coupling"} if system.size == 1 else set()
    if not G.any() or (has_sigma and not (system.diagonal_noise and system.size < MOST_ENTRIES)):
        idle.add("noise")
    knobs = [knob for knob in system.knobs if knob not in idle]
    if not any(isinstance(own, Probability) for own in statistics) and chance.happens(0.4):
        knobs.append(GAIN)
    knobs = chance.sample(knobs, chance.randint(1, min(MOST_ENTRIES, len(knobs))))
    if not (has_sigma and "noise" in knobs):
        return [draw_dial(chance, knob) for knob in knobs]
    # The parameter is the model's `sigma` itself, with an entry for each coordinate.
    levels = G.diagonal()
    sigma = Dial("noise", "plain", units * levels, units * levels.where(levels != 0, 1))
    others = [knob for knob in knobs if knob != "noise"][: MOST_ENTRIES - system.size]
    return [sigma, *(draw_dial(chance, knob) for knob in others)]
