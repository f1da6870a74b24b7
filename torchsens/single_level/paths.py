"""Sample a plan to `paths` or to a `tol`."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from torchsens.driving.bump_ladder import FEWEST_PATHS, LOST_IN_ROUNDING, BumpLadder
from torchsens.driving.call import Answer, Call
from torchsens.driving.ensemble import Ensemble
from torchsens.driving.rounds import FIRST_ROUND, next_round, sampler_of
from torchsens.driving.settings import describe, without_spring
from torchsens.driving.trust import enough_for_events, is_trustworthy
from torchsens.errors import warn
from torchsens.planning.plan import Plan
from torchsens.results.estimate import Estimate
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import round_up
from torchsens.sampling.summary import Summary, worst
from torchsens.sampling.tolerance import Tolerance

PATHS = Key("paths")


def sample(
    call: Call, plan: Plan, times: list[float], target: int, tolerance: Tolerance | None
) -> Answer:
    """`times` are those to report in `by_time`."""
    ladder = BumpLadder(call, plan.simulation, plan.rungs) if plan.rungs else None
    ensemble = Ensemble.of(plan.simulation.problem, call.wrt)
    most = ensemble.distinct
    if math.isfinite(most):  # each start is used equally often, though a ladder has a least size
        most = round_up(FEWEST_PATHS, int(most)) if ladder else most
        target = int(most if tolerance and call.wrt.start else min(target, most))
    target = enough_for_events(plan.simulation, target) if tolerance else target
    if ladder:
        key, sampler = ladder.sampler(ladder.depth)
    else:
        key, sampler = PATHS, sampler_of(call, plan.simulation, call.wrt, _even_share(target, most))
    extend = ladder.extend if ladder else partial(call.run.extend, key, sampler)

    def summary(tally: Tally, row: int) -> Summary:
        own = Summary.of(tally, row)
        own = replace(own, noise=ensemble.noise(own.noise, tally.paths))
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
        return tolerance.shortfall(summary(tally, -1)) if tolerance else target / tally.paths

    def watch(tally: Tally) -> None:
        call.report(1 / max(1.0, shortfall(tally)), lambda: result(tally))

    while True:
        tally = extend(target, watch)
        factor = shortfall(tally) if tally.paths >= min(target, FIRST_ROUND) else 2.0
        if factor <= 1 or call.run.out_of_time:
            break
        tol = tolerance.of(summary(tally, -1)) if tolerance else None
        if tol is not None and ensemble.is_spent(summary(tally, -1).noise / tol, tally.paths):
            break
        if ladder and tol is not None:
            if ladder.is_lost_in_rounding(-1, tol):
                warn(LOST_IN_ROUNDING)
                break
            bearable = max(0.6, worst(tally.stderr[-1] / tol) / 2) * (tally.paths < most)
            if worst(ladder.bias()[-1] / tol) > bearable:
                if ladder.depth + 2 > ladder.deepest:
                    warn("the slope depends on the bump down to the smallest that rounding allows")
                    break
                ladder.depth += 2
                continue
        if tally.paths >= most or not call.worth_waiting(
            (factor - 1) * tally.paths * call.run.seconds_per_path(key)
        ):
            break
        target = int(min(most, next_round(tally.paths, factor)))
    trusted = is_trustworthy(call, tally, -1, sampler.simulation)
    converged = factor <= 1 and (trusted or tolerance is None)
    simulation = sampler.simulation
    return Answer(result(tally), converged, simulation, summary(tally, -1), plan.unverifiable)


def _even_share(target: int, most: float) -> int:
    """Groups of paths that divide this number divide both of those."""
    return math.gcd(target, int(most)) if math.isfinite(most) else target
