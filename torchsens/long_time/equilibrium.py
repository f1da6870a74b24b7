"""Bring a model to its stationary law, and set up the paths that start from there."""

import math
from dataclasses import replace
from functools import partial

from torchsens.driving import tuning
from torchsens.driving.applicability import Method
from torchsens.driving.call import Call
from torchsens.long_time.mixing import Mixing, mix
from torchsens.pilots.survey import family, tidy
from torchsens.problem.audit import audit
from torchsens.problem.problem import Problem, Visit
from torchsens.sampling.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Stepper

TIMED = (
    "the model depends on time, so it has no stationary law; use `sensitivity` with a finite T, "
    "or make the forcing's phase part of the state"
)


def settle(call: Call, problem: Problem, method: Method) -> Mixing:
    """Settle an ensemble, and check the model on it."""
    pilot = partial(mix, tuning.outline(call, problem, method, [1.0]))
    mixing: Mixing = call.run.decide(Key.of(problem, "mixing"), pilot)
    if mixing["pool"] and not problem.visits:
        pool = problem.zero.new_tensor(mixing["pool"][:: max(1, len(mixing["pool"]) // 48)])
        times = (mixing["elapsed"] * factor for factor in (0.037, 0.91, 23.0))
        audit(problem, list(map(Visit, times, pool.chunk(3))))
        if problem.timed:
            return mixing | {"trouble": TIMED}
    return call.run.decide(Key.of(problem, "mixing"), pilot)  # anew, if the audit amended it


def first_stepper(
    simulation: Simulation, method: Method, mixing: Mixing, window: float | None
) -> Stepper:
    """Twice this step measures its bias, so even that must be short enough to converge."""
    kind = family(simulation.problem, needs_euler=method.needs_euler)
    scales = tuning.stiffened(mixing["scales"], simulation)
    step = 1 / max(2 * scales["typical"], scales["fastest"]) / (1.5 if kind.splits else 8)
    return kind(tidy(min(step, mixing["memory"] / 8, (window or math.inf) / 4)))


def from_pool(simulation: Simulation, mixing: Mixing, stepper: Stepper) -> Simulation:
    """The simulation of paths that start in the stationary law."""
    centre = mixing["centre"] if simulation.estimator and simulation.estimator.center else 0.0
    pool = simulation.problem.zero.new_tensor(mixing["pool"])
    simulation = tuning.with_stepper(simulation, stepper, mixing["scales"])
    return replace(simulation, pool=pool, centre=centre)
