"""The changes that a model goes through between calls of `expectation`, as it would in training."""

import copy
import math

from experiments.solvable.chance import Chance
from experiments.solvable.exact import solve
from experiments.solvable.families import KINKED, RARE_WELL
from experiments.solvable.models import Model

# By how much the logarithm of each factor moves, before each call of `expectation`. The pilots
# are meant to be kept over the small changes, and to run again after the large one.
CHANGES = {"first": 0.0, "small change": 0.03, "large change": 0.4, "last change": 0.03}
# (mean / spread)² of a payoff about 3.7 deviations out. Past that, all the repeats of a call could
# miss the event, and a call with no bias would be blamed. Such a change is drawn again.
LEAST_SIGNAL, TRIES = 5e-5, 8


def change(model: Model, chance: Chance, stage: str, T: float) -> bool:
    """Change the parameters, and perhaps the start. Returns whether that changed."""
    if stage == "first":  # so that changes do not pile up, and take the model out of scale
        for panel in model.panels:
            panel.reset()
        return False
    parameters, z0 = copy.deepcopy(model.panels.state_dict()), model.z0
    for _ in range(TRIES):
        for panel in model.panels:
            panel.turn(lambda: math.exp(chance.choice([-1, 1]) * CHANGES[stage]))
        if stage == "last change" and chance.happens(0.5):
            model.z0 = model.case.system.draw_start(chance)
        if _is_within_reach(model, T):
            return model.z0 is not z0
        model.panels.load_state_dict(parameters)
        model.z0 = z0
    return False


def _is_within_reach(model: Model, T: float) -> bool:
    if model.case.family not in (KINKED, RARE_WELL):
        return True
    exact = solve(model, T)  # the statistic of the rare event comes first
    return bool(exact.answer[0, 0] ** 2 > LEAST_SIGNAL * exact.spread[0, 0] ** 2)
