"""Plan the time step, the autocorrelation time and the starts of a fit's simulations."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchsens.checks.check import Outcome, check, drawn_claim
from torchsens.inference.parameters.unknowns import Placement
from torchsens.model import Problem, examine
from torchsens.model.smoothness.discontinuities import in_state
from torchsens.model.smoothness.gauge import Gauge
from torchsens.process.warning_filters import ignoring_warnings
from torchsens.sampling.call.applicability import Method
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.policy import SettlingLimits
from torchsens.sampling.checkpoints.ledger import Ledger
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler
from torchsens.warmup.discovery import with_equilibrium, with_pilot_findings
from torchsens.warmup.outline import fixed_step_outline, refinable_outline, scales_of
from torchsens.warmup.pilots.default_stepper import scheme
from torchsens.warmup.plan_validity import PlanConditions

# The data themselves say whether the attractor that x0 leads to is the right one.
_FULL_LIMITS = SettlingLimits(explores=False)
_ROUGH_LIMITS = _FULL_LIMITS._replace(steps=2**12)
_GUESSED_MEMORIES = 64  # autocorrelation times that a warm-up is taken to span, if it finds none
_CHECK_PATHS = 256


class NoLongRun(ValueError):
    """The paths have no stationary law at some parameters."""


def problem_at(problem: Problem, placement: Placement, values: Tensor, held: Tensor) -> Problem:
    """The problem at these fitted `values`, under the conditions `held`.

    The user's functions read the model's own tensors, so those are lent the values meanwhile.
    """
    wrt, carried = placement.wrt, held.where(~held.isnan(), placement.placed(values[None])[0][0])
    if carried.equal(placement.usual):
        return problem
    with problem.found.capture.lending(wrt.put(problem.theta, wrt.split(carried)), wrt.places):
        return examine(problem.model)


def for_pilots(call: Call, *, roughly: bool = False, exponential: bool = True) -> Call:
    """A call for the pilots of one plan. It has its own ledger, so a resumed fit plans again."""
    run, settling_limits = call.run, _ROUGH_LIMITS if roughly else _FULL_LIMITS
    policy = replace(call.policy, settling_limits=settling_limits, exponential=exponential)
    ledger = Ledger({}, run.ledger.seed)
    return call.under(policy, call.new_run(run.team, ledger, None, run.deadline, run.cutoff))


def plan_for_all(
    pilots: Callable[[], Call], problems: Iterable[Problem], *, roughly: bool
) -> Simulation:
    """One plan for a model under several conditions: the longest memory, and the shortest step."""
    plans = list[Simulation]()
    for problem in problems:
        known = (PlanConditions(plan, with_observable=False) for plan in plans)
        if all(conditions.are_violated_by(problem) for conditions in known):
            plans.append(_plan_at(pilots(), problem, roughly=roughly))
    slowest = max(plans, key=lambda plan: plan.memory)
    step = min(plan.stepper.step for plan in plans)
    return (
        slowest
        if step == slowest.stepper.step
        else replace(slowest, stepper=slowest.stepper.with_step(step))
    )


def _plan_at(call: Call, problem: Problem, *, roughly: bool) -> Simulation:
    """The plan for one problem. A search plans `roughly`, as paths may not mix where it passes."""
    problem = (
        _settled(call, problem, roughly)
        if problem.model.averaged
        else with_pilot_findings(call, problem)
    )
    method = Method(None, True, has_jumps(problem))
    if problem.model.averaged:
        plan = refinable_outline(call, problem, method, None)
    else:
        plan = fixed_step_outline(call, problem, method, [problem.model.T])
    if isinstance(plan.stepper, AdaptiveEuler):  # whose paths would each keep their own time
        fastest = scales_of(call, plan)["fastest"]
        step = plan.stepper.step / max(1.0, 2 * fastest * plan.stepper.step)
        plan = replace(plan, stepper=scheme(problem, step, needs_euler=method.needs_euler))
    return replace(plan, coarsest=0.0)


def has_jumps(problem: Problem) -> bool:
    """Whether an SDE's drift or noise is discontinuous in the state, as at an absorbing barrier."""
    parts = [part for part in (problem.f, problem.g) if "x" in part.recording.reads]
    with ignoring_warnings():  # from NumPy, say, at states that the user did not choose
        return not problem.dt and any(list(in_state(Gauge(problem, part))) for part in parts)


def _settled(call: Call, problem: Problem, roughly: bool) -> Problem:
    """The problem with its stationary law. If `roughly`, it may guess the autocorrelation time."""
    problem = with_equilibrium(call, problem)
    law = problem.found.equilibrium
    if roughly and law.trouble and law.pool is not None and law.pool.numel():
        guess = problem.timeline.whole(min(law.memory, law.elapsed / _GUESSED_MEMORIES))
        return problem.with_findings(equilibrium=law._replace(memory=guess))
    if law.trouble or math.isinf(law.memory):
        raise NoLongRun(law.trouble)
    return problem


def checked_plan(call: Call, plan: Simulation) -> Outcome:
    """Check the observable's mean under this plan against a plain run."""
    if plan.memory:
        plan = replace(
            plan, readout=fixed_step_outline(call, plan.problem, call.method, []).readout
        )
    paths = plan.problem.pilot_paths(_CHECK_PATHS * (1 if plan.memory else 8))
    return check(call, plan, None, partial(drawn_claim, paths=paths, mode="auto"))
