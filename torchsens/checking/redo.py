"""Check the answer of a call. If it fails, do the work again by safer methods, or else warn."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torchsens.checking.check import Outcome, check, claim_of, drawn_claim
from torchsens.checking.verdict import Claim, Dispute
from torchsens.driving.call import Answer, Call, Caution
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference
from torchsens.problem.inputs import Wrt
from torchsens.results.estimate import Estimate
from torchsens.sampling.simulation import OutOfTime, Simulation

_PATHS = 2048  # of the answer's method, in a short run
_FEWEST_PATHS = 32
_SHORTER_STEP = 4
_MEMORIES = 8  # that the last plain run is taken to have lasted


def checked(call: Call, work: Callable[[], Answer]) -> Estimate:
    """The finished result of `work`, or what there is of it if time runs out."""
    try:
        answer = work()
    except OutOfTime:
        return call.unfinished()
    in_time, outcome = not call.run.out_of_time, _outcome(call, answer)
    if outcome.dispute and take_care(call, answer.simulation, outcome.dispute):
        with suppress(OutOfTime, DivergenceError):
            second = work()
            if second.summary.error.isfinite().all():
                answer, outcome = _second(call, answer, outcome, second)
    if outcome.warning:
        warn(outcome.warning)
    estimate = replace(answer.estimate, settings=answer.estimate.settings | outcome.settings)
    cut_short = in_time and call.run.out_of_time  # in the check, which may have been in doubt
    return call.finish(estimate, answer.converged and not (outcome.warning or cut_short))


def _second(call: Call, first: Answer, failed: Outcome, second: Answer) -> tuple[Answer, Outcome]:
    outcome = _outcome(call, second, failed)
    # Programs read these from every default call, whichever estimator gave the answer.
    usual = {n: own for n, own in first.estimate.settings.items() if n in ("spring", "window")}
    settings = usual | second.estimate.settings | {"redone": f"at first, {failed.complaint}"}
    second = second._replace(estimate=replace(second.estimate, settings=settings))
    return second, outcome


def _outcome(call: Call, answer: Answer, earlier: Outcome | None = None) -> Outcome:
    if not call.arguments.check:
        return Outcome("not checked: check=False")
    if call.run.out_of_time:
        return Outcome("not checked: time ran out")
    if answer.simulation is None or not answer.summary.error.isfinite().all():
        return Outcome("not checked: there is no answer")
    if answer.estimate.paths < _FEWEST_PATHS and not call.problem.silent:
        return Outcome("not checked: so few paths have no sound error bar")
    return check(call, answer.simulation, claim_of(answer.summary), partial(_sample, call), earlier)


def _sample(call: Call, simulation: Simulation, wrt: Wrt, key: int) -> Claim:
    return drawn_claim(
        simulation, wrt, key, simulation.problem.pilot_paths(_PATHS), call.arguments.mode
    )


def take_care(call: Call, simulation: Simulation | None, dispute: Dispute) -> bool:
    """Turn what the user left open to its safest, and say whether anything was open.

    Differences need no derivative, a short explicit step no linear part, and a long wait no guess
    at how soon the model responds.
    """
    assert simulation
    arguments = call.arguments
    if call.name == "zero_noise":  # its levels must share their method
        return False
    differences = dispute.nudge is not None and call.chooses_estimator and call.may_difference
    if differences:
        call.arguments = replace(arguments, estimator=FiniteDifference())
    exponential = call.problem.linear is not None and arguments.stepper is None
    # A long-time average measures the bias of its step, unless both steps miss a pulse in time.
    measured = call.name == "stationary" and not call.problem.timed
    shortening = 1 if measured or exponential or arguments.stepper else _SHORTER_STEP
    call.caution, call.run.redoing = Caution(shortening, dispute.duration / _MEMORIES), True
    call.problem.linear, call.problem.slow_rate = None, 0.0
    anew = differences and simulation.estimator != FiniteDifference()
    return anew or exponential or call.caution != Caution()
