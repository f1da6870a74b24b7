"""Sample one simulation to a number of paths, or to a `tol`."""

from typing import Any

from torchsens.driving import tuning
from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.results.estimate import Estimate
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import Sampler

PATHS = Key("paths")


def sample(
    call: Call, sampler: Sampler, times: list[float], target: int, tol: float | None
) -> Estimate:
    def result(tally: Tally) -> Estimate:
        def at(row: int, **more: Any) -> Estimate:
            return call.estimate(Summary.of(tally, row), tally.paths, sampler.backend, **more)

        by_time = {time: at(row) for row, time in enumerate(times)}
        return at(-1, settings=tuning.describe(sampler), by_time=by_time)

    def shortfall(tally: Tally) -> float:
        return target / tally.paths if tol is None else (worst(tally.stderr[-1]) / tol) ** 2

    def watch(tally: Tally) -> None:
        call.report(1 / max(1.0, shortfall(tally)), lambda: result(tally))

    while True:
        tally = call.run.extend(PATHS, sampler, target, watch)
        factor = shortfall(tally) if tally.paths >= min(target, tuning.FIRST_ROUND) else 2.0
        if factor <= 1 or call.run.out_of_time:
            break
        if not call.worth_waiting((factor - 1) * tally.paths * call.run.seconds_per_path(PATHS)):
            break
        target = tuning.next_round(tally.paths, factor)
    trusted = is_trustworthy(call, tally, -1, sampler.simulation)
    return call.finish(result(tally), factor <= 1 and (trusted or tol is None))
