"""The families of cases, and how each draws its system and its horizon."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from experiments.solvable.anomalies import add_anomaly
from experiments.solvable.chance import Chance
from experiments.solvable.counts import draw_compartments
from experiments.solvable.delayed import draw_delayed
from experiments.solvable.flows import draw_flow
from experiments.solvable.linear import draw_map, draw_sde
from experiments.solvable.rare_wells import draw_rare_well
from experiments.solvable.rotation import rotate
from experiments.solvable.systems import System
from experiments.solvable.wells import draw_well

Drawer = Callable[[Chance, int, float, float], System]  # of a size, a stiffness and a horizon

LINEAR: dict[Drawer, float] = {draw_sde: 7, draw_map: 1.5}
SYSTEMS: dict[Drawer, float] = LINEAR | {draw_well: 1.5}
SIZES = {1: 2, 2: 5, 3: 3, 4: 2, 5: 0.5, 6: 0.5}
# Knobs whose factors may be zero or negative, and leave the system stable.
SIGNED_KNOBS = ("offset", "forcing", "coupling", "tilt", "hump", "shift")


class Family(NamedTuple):
    name: str
    draw_system: Callable[[Chance, float], System]  # for a horizon
    horizons: tuple[float, float] = (0.5, 4)


def _upright(chance: Chance, T: float, drawers: dict[Drawer, float]) -> System:
    size = chance.weighted(SIZES)
    stiffness = chance.log_uniform(1, 1000) if size > 1 else 1.0
    return chance.weighted(drawers)(chance, size, stiffness, T)


def _ordinary(chance: Chance, T: float, drawers: dict[Drawer, float] = SYSTEMS) -> System:
    system = _upright(chance, T, drawers)
    can_turn = system.size > 1 and not system.dt and not system.timed
    return rotate(chance, system) if can_turn and chance.happens(0.12) else system


def _noisy_linear(chance: Chance, T: float) -> System:
    while True:
        system = _ordinary(chance, T, LINEAR)
        if system.constants["G"].any():
            return system


def _rare_well(chance: Chance, T: float) -> System:
    size = chance.weighted({1: 3, 2: 2, 3: 1})
    # Crossings take long to see, and a stiffer model would only run out of time.
    stiffness = chance.log_uniform(1, 10) if size > 1 else 1.0
    return draw_rare_well(chance, size, stiffness, T)


def _without_a_term(chance: Chance, T: float) -> System:
    system = draw_flow(chance) if chance.happens(0.15) else _ordinary(chance, T)
    knobs = [knob for knob in system.knobs if knob in SIGNED_KNOBS]
    knob = chance.choice([knob for knob in knobs if knob != "coupling" or system.size > 1])
    return replace(system, studied=knob, at_zero=knob)


def _with_an_anomaly(chance: Chance, T: float) -> System:
    moved = chance.weighted({"offset": 2, "tilt": 1, "shift": 1})
    if moved == "shift":
        return add_anomaly(draw_flow(chance), moved)
    drawer = draw_sde if moved == "offset" else draw_well
    return add_anomaly(_upright(chance, T, {drawer: 1}), moved)


def _at_zero(chance: Chance, T: float) -> System:
    return chance.choice([_without_a_term, _with_an_anomaly])(chance, T)


ORDINARY = Family("ordinary", _ordinary)
RARE_WELL = Family("rare well", _rare_well, horizons=(5, 15))  # long enough for some to cross
KINKED = Family("kinked payoff", _noisy_linear)
AT_ZERO = Family("parameter at zero", _at_zero)
CHAOTIC = Family("chaotic flow", lambda chance, T: draw_flow(chance))
COUNTS = Family("counts", draw_compartments)
DELAYED = Family("delayed feedback", draw_delayed)
FAMILIES = {ORDINARY: 5, DELAYED: 0.5, COUNTS: 0.5, RARE_WELL: 1, KINKED: 1, AT_ZERO: 1, CHAOTIC: 1}


def family_of(seed: int) -> Family:
    return Chance(f"family {seed}").weighted(FAMILIES)
