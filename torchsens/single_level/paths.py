"""One step size to a finite T: choose its estimator, and sample it to `paths` or to a `tol`."""

from dataclasses import replace
from typing import Any

from torchsens.driving.bump_ladder import LOST_IN_ROUNDING, BumpLadder, chooses_bumps, first_rungs
from torchsens.driving.call import Answer, Call
from torchsens.driving.rounds import FIRST_ROUND, next_round, sampler_of
from torchsens.driving.settings import describe, without_spring
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import Pathwise
from torchsens.planning import tuning
from torchsens.planning.discovery import surveyed
from torchsens.results.estimate import Estimate
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.simulation import Simulation

PATHS = Key("paths")
_HEAVY = 50  # a pilot's kurtosis, past which differences get a try
_CHAOTIC = 100  # a magnification of errors, past which one path's slope is of no use


def choose(call: Call, times: list[float], paths: int) -> Simulation | BumpLadder:
    """The tuned simulation or, if differences are to be used, the ladder of their bumps."""
    problem, wrt = surveyed(call, call.problem), call.wrt
    method = call.method_for(problem)
    outline = tuning.outline(call, problem, method, times)
    simulation, scales = tuning.with_finite_stepper(call, outline, method)
    if scales is None:
        return tuning.with_centre(call, simulation, wrt)
    if chooses_bumps(simulation):
        ladder = BumpLadder(call, simulation, first_rungs(call, problem, scales["typical"]))
        ladder.choose_depth(paths, -1)
        return ladder
    lone = problem.found.silent and call.policy.compares and wrt.directions
    if lone and tuning.magnification(call, simulation, scales) > _CHAOTIC:
        call.beyond_checking = "under chaos, two solvers of an ODE soon part"
        warn(
            "the model is chaotic and has no noise, so its slope at T is that of single paths, "
            "and grows exponentially; use `stationary` for its statistics"
        )
    tuned = tuning.tuned(call, simulation, wrt, scales)
    free = call.policy.compares and call.policy.differences and tuning.wants_strength(simulation)
    if not free or (
        problem.found.additive and tuned.estimator == Pathwise()
    ):  # its tails are light
        return tuned

    def pilot(key: int) -> list[float]:
        try:
            tally = tuning.pilot_tally(
                call, tuned, wrt, key, 512 if problem.found.additive else 8192
            )
        except DivergenceError:
            return [float("inf")] * 2
        return [worst(tally.kurtosis[0]), worst(tally.variance[0])]

    # Where the noise has an infinite slope, or misses a chaotic direction, no tangent stays tame.
    kurtosis, variance = call.run.decide(Key.of(problem, "tails"), pilot)
    if kurtosis < _HEAVY:
        return tuned
    ladder = BumpLadder(call, simulation, first_rungs(call, problem, scales["typical"]))
    variance *= kurtosis / _HEAVY  # a pilot sees little of a heavy tail
    return ladder if worst(ladder.choose_depth(paths, -1)) ** 2 * paths < variance / 2 else tuned


def sample(
    call: Call, chosen: Simulation | BumpLadder, times: list[float], target: int, tol: float | None
) -> Answer:
    """`times` are those to report in `by_time`."""
    ladder = chosen if isinstance(chosen, BumpLadder) else None
    if isinstance(chosen, BumpLadder):
        key, sampler = chosen.sampler(chosen.depth)
    else:
        key, sampler = PATHS, sampler_of(call, chosen, call.wrt, target)

    def summary(tally: Tally, row: int) -> Summary:
        own = Summary.of(tally, row)
        return replace(own, bias=ladder.error()[row]) if ladder else own

    def result(tally: Tally) -> Estimate:
        def at(row: int, **more: Any) -> Estimate:
            return call.estimate(summary(tally, row), tally.paths, sampler.backend, **more)

        details = ladder.details(-1) if ladder else {"settings": {}}
        settings = describe(sampler) | details["settings"]
        untried = ladder and call.policy.estimator is None
        details["settings"] = without_spring(settings) if untried else settings
        return at(-1, by_time={time: at(row) for row, time in enumerate(times)}, **details)

    def shortfall(tally: Tally) -> float:
        return target / tally.paths if tol is None else (worst(summary(tally, -1).error) / tol) ** 2

    def watch(tally: Tally) -> None:
        call.report(1 / max(1.0, shortfall(tally)), lambda: result(tally))

    while True:
        tally = (
            ladder.extend(target, watch) if ladder else call.run.extend(key, sampler, target, watch)
        )
        factor = shortfall(tally) if tally.paths >= min(target, FIRST_ROUND) else 2.0
        if factor <= 1 or call.run.out_of_time:
            break
        if ladder and tol and ladder.is_lost_in_rounding(-1, tol):
            warn(LOST_IN_ROUNDING)
            break
        if (
            ladder
            and tol
            and worst(ladder.bias()[-1]) > max(0.6 * tol, worst(tally.stderr[-1]) / 2)
        ):
            if ladder.depth + 2 > ladder.deepest:
                warn("the slope depends on the bump down to the smallest that rounding allows")
                break
            ladder.depth += 2
            continue
        if not call.worth_waiting((factor - 1) * tally.paths * call.run.seconds_per_path(key)):
            break
        target = next_round(tally.paths, factor)
    trusted = is_trustworthy(call, tally, -1, sampler.simulation)
    converged = factor <= 1 and (trusted or tol is None)
    return Answer(result(tally), converged, sampler.simulation, summary(tally, -1))
