"""Check the answer of a call. If it fails, do the work again by safer methods, or else warn."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torchsens.checks.check import Outcome, check, claim_of, drawn_claim
from torchsens.checks.verdict import Claim, Dispute
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference
from torchsens.model import Wrt
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Answer, Call
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.warmup.delays import resolving_delays

_PATHS = 2048  # that the answer's method draws, to compare with a short plain run
_FEWEST_PATHS = 32
_SHORTER_STEP = 4  # times, in a second attempt
_MEMORIES = 8  # a second attempt takes the last plain run to have lasted so many memories


def checked(call: Call, work: Callable[[Call], Answer], *, redo: bool = True) -> Estimate:
    """The estimate from `work`, checked and finished, or what there is of it if time runs out."""
    return resolving_delays(call, partial(_checked, work=work, redo=redo))


def _checked(call: Call, work: Callable[[Call], Answer], redo: bool) -> Estimate:
    try:
        answer = work(call)
    except OutOfTime:
        return call.unfinished()
    in_time, outcome = not call.run.out_of_time, _outcome(call, answer)
    if redo and answer.simulation and outcome.dispute:
        # A long-time average measures the bias of its step, unless both steps miss a pulse in time.
        measured = call.problem.model.averaged and not answer.simulation.problem.found.timed
        if safer := safer_call(call, answer.simulation, outcome.dispute, step_is_sound=measured):
            with suppress(OutOfTime, DivergenceError):
                second = work(safer)
                if second.summary.error.isfinite().all():
                    answer, outcome = _after_second_attempt(call, outcome, second)
    if outcome.warning:
        warn(outcome.warning)
    estimate = replace(answer.estimate, settings=answer.estimate.settings | outcome.settings)
    cut_short = in_time and call.run.out_of_time  # during the check, which might have failed
    return call.finish(estimate, answer.converged and not (outcome.warning or cut_short))


def _after_second_attempt(call: Call, failed: Outcome, second: Answer) -> tuple[Answer, Outcome]:
    """The second answer, with a note of why the first was dropped, and the outcome of its check."""
    settings = second.estimate.settings | {"redone": f"at first, {failed.complaint}"}
    estimate = replace(second.estimate, settings=settings)
    return second._replace(estimate=estimate), _outcome(call, second, failed)


def _outcome(call: Call, answer: Answer, earlier: Outcome | None = None) -> Outcome:
    """Check the answer, or say why it cannot be checked."""
    if not call.arguments.check:
        return Outcome("not checked: check=False")
    if call.run.out_of_time:
        return Outcome("not checked: time ran out")
    if answer.simulation is None or not answer.summary.error.isfinite().all():
        return Outcome("not checked: there is no answer")
    if answer.estimate.paths < _FEWEST_PATHS and not call.problem.repeats:
        return Outcome("not checked: so few paths have no sound error bar")
    if answer.unverifiable:
        return Outcome(f"not checked: {answer.unverifiable}")
    return check(call, answer.simulation, claim_of(answer.summary), partial(_sample, call), earlier)


def _sample(call: Call, simulation: Simulation, wrt: Wrt, key: int) -> Claim:
    paths = simulation.problem.pilot_paths(_PATHS)
    return drawn_claim(simulation, wrt, key, paths, call.arguments.mode)


def safer_call(
    call: Call, failed: Simulation, dispute: Dispute, *, step_is_sound: bool = False
) -> Call | None:
    """The call with the safest choices where the user made none, or None if that changes nothing.

    Differences need no derivative, a short explicit step needs no linear part, and a long memory
    needs no guess at how soon the model responds.
    """
    policy, named = call.policy, call.arguments.stepper
    differences = dispute.nudge is not None and policy.compares and policy.differences
    exponential = failed.problem.found.linear is not None and not named
    shortening = 1 if step_is_sound or exponential or named else _SHORTER_STEP
    switches_estimator = differences and failed.estimator != FiniteDifference()
    if not (switches_estimator or exponential or shortening > 1 or dispute.duration):
        return None
    call.run.redoing = True
    policy = replace(policy, estimator=FiniteDifference()) if differences else policy
    memory = dispute.duration / _MEMORIES
    return call.under(replace(policy, exponential=False, shortening=shortening, memory=memory))
