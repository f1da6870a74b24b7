"""Bring a model to its stationary law, and set up the paths that start from there."""

import math
from dataclasses import replace
from functools import partial

from torchsens.driving import tuning
from torchsens.driving.applicability import Method
from torchsens.driving.call import Call
from torchsens.driving.exponential import find_linear_part
from torchsens.long_time.mixing import Mixing, mix, unsettled
from torchsens.pilots.growth import TAME, growth
from torchsens.pilots.survey import fineness, scheme, tidy
from torchsens.problem.audit import audit
from torchsens.problem.problem import Problem, Visit
from torchsens.sampling.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Stepper

_TIMED = (
    "the model depends on time, so it has no stationary law; give `period` if its forcing repeats, "
    "or use `sensitivity` with a finite T"
)


def settle(call: Call, problem: Problem, method: Method) -> Mixing:
    """Settle an ensemble, and check the model on it."""
    period, pilot = (
        problem.timeline.period,
        partial(mix, tuning.outline(call, problem, method, [1.0])),
    )
    if problem.timed and not period:
        return unsettled(_TIMED)
    find_linear_part(
        call, replace(tuning.outline(call, problem, method, [1.0]), estimator=None), method
    )
    mixing: Mixing = call.run.decide(Key.of(problem, "mixing"), pilot)
    if mixing["pool"] and not problem.visits:
        pool = problem.zero.new_tensor(mixing["pool"][:: max(1, len(mixing["pool"]) // 48)])
        times = [mixing["elapsed"] * factor for factor in (0.037, 0.91, 23.0)]
        times = problem.timeline.samples(3, 4) if period else times
        audit(problem, list(map(Visit, times, pool.tensor_split(len(times)))))
        if problem.amended:
            return settle(call, problem, method)
    return mixing | {"memory": max(mixing["memory"], call.caution.memory)}


def is_tame(call: Call, simulation: Simulation, mixing: Mixing) -> bool:
    """Whether errors stay small over many memories, so that a bare tangent will do."""
    pilot = partial(growth, simulation, mixing["scales"], 16 * mixing["memory"])
    return call.run.decide(Key.of(simulation.problem, "growth"), pilot) < TAME


def first_stepper(
    simulation: Simulation, method: Method, mixing: Mixing, window: float | None
) -> Stepper:
    """Twice this step measures its bias, so even that must be short enough to converge."""
    problem, rough = simulation.problem, method.needs_euler
    scales, period = tuning.stiffened(mixing["scales"], simulation), problem.timeline.period
    step = 1 / max(2 * scales["typical"], scales["fastest"])
    step /= max(1.5, fineness(problem, needs_euler=rough))
    step = min(step, mixing["memory"] / 8, (window or math.inf) / 4)
    step = period / (2 * math.ceil(period / step / 2)) if period else tidy(step)
    return scheme(problem, step, needs_euler=rough)


def from_pool(simulation: Simulation, mixing: Mixing, stepper: Stepper) -> Simulation:
    """The simulation of paths that start in the stationary law."""
    centre = mixing["centre"] if simulation.estimator and simulation.estimator.center else 0.0
    pool = simulation.problem.zero.new_tensor(mixing["pool"])
    simulation = tuning.with_stepper(simulation, stepper, mixing["scales"])
    return replace(simulation, pool=pool, centre=centre, memory=mixing["memory"])
