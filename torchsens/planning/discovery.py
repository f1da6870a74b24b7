"""Bring a model to its stationary law, and set up the paths that start from there."""

import math
from dataclasses import replace
from functools import partial

from torchsens.driving.applicability import Method
from torchsens.driving.call import Call
from torchsens.equilibrium.mixing import ELSEWHERE, Mixing, mix, unsettled
from torchsens.equilibrium.response import responds_on_the_way, response_time
from torchsens.pilots.growth import STABLE_GROWTH, growth
from torchsens.pilots.survey import fineness, scheme, tidy
from torchsens.planning import tuning
from torchsens.planning.old_faults import vet
from torchsens.planning.stiff_part import find_linear_part
from torchsens.problem.audit import audit
from torchsens.problem.invariants import invariants_of
from torchsens.problem.problem import Problem, Visit
from torchsens.problem.wiggle import wiggle
from torchsens.sampling.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Stepper

_TIMED = (
    "the model depends on time, so it has no stationary law; give `period` if its forcing repeats, "
    "or use `sensitivity` with a finite T"
)
_GROWS = "the response to a bump still grows at the end of the longest wait; use a finite T"
_ON_THE_WAY = (
    "where the paths end depends on the parameters along their way from x0, as an epidemic's final "
    "size does, so settled paths do not show the slope; use `sensitivity` with a long finite T"
)
REMEMBERS = (
    "the long-time average may depend on x0, as it does where the model conserves a quantity. "
    "That slope is not computed, and is given as zero; use a finite T for it"
)


def settle(call: Call, problem: Problem, method: Method) -> Mixing:
    """Settle an ensemble, and check the model on it."""
    period, outline = problem.timeline.period, tuning.outline(call, problem, method, [1.0])
    # Paths start from the ensemble, and so keep its value of what is conserved. That is their
    # value at x0 only if the parameters play no part in it.
    wrt, theta = call.wrt.without_start(), problem.theta
    moved = [own + 0.02 * (own.abs() + 0.1) * (2 + wiggle(own)) for own in wrt.pick(theta)]
    pilot = partial(mix, outline, [theta, wrt.put(theta, moved)])
    if problem.timed and not period:
        return unsettled(_TIMED)
    find_linear_part(call, replace(outline, estimator=None), method)
    mixing: Mixing = call.run.decide(Key.of(problem, "mixing"), pilot)
    if mixing["pool"] and not problem.visits:
        pool = problem.zero.new_tensor(mixing["pool"][:: max(1, len(mixing["pool"]) // 48)])
        times = [mixing["elapsed"] * factor for factor in (0.037, 0.91, 23.0)]
        times = problem.timeline.samples(3, 4) if period else times
        audit(problem, list(map(Visit, times, pool.tensor_split(len(times)))))
        if problem.amended:
            return settle(call, problem, method)
    vet(call, problem, mixing["scales"]["typical"])
    mixing = mixing | {"memory": max(mixing["memory"], call.policy.memory)}
    if mixing.get("conserves") and call.wrt.start:
        mixing = mixing | {"caveat": REMEMBERS}
    if not (mixing["pool"] and wrt.size):
        return mixing
    memory = call.run.decide(
        Key.of(problem, "response"), partial(response_time, outline, wrt, mixing)
    )
    if memory is None:
        return mixing | {"trouble": _GROWS}
    mixing = mixing | {"memory": memory}
    if call.run.decide(Key.of(problem, "way"), partial(responds_on_the_way, outline, wrt, mixing)):
        return mixing | {"trouble": _ON_THE_WAY}
    return mixing


def is_stable(call: Call, simulation: Simulation, mixing: Mixing) -> bool:
    """Whether errors stay small over many memories, so that a bare tangent will do."""
    pilot = partial(growth, simulation, mixing["scales"], 16 * mixing["memory"])
    return call.run.decide(Key.of(simulation.problem, "growth"), pilot) < STABLE_GROWTH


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
    problem = simulation.problem
    if problem.silent and mixing.get("conserves"):
        simulation = replace(simulation, invariants=invariants_of(problem, pool, [problem.theta]))
    rivals, conserves = mixing.get("caveat") == ELSEWHERE, mixing.get("conserves", False)
    simulation = replace(simulation, has_rivals=rivals, conserves=conserves)
    return replace(simulation, pool=pool, centre=centre, memory=mixing["memory"])
