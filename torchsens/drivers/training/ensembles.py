"""The ensembles that live on from one call of a training loop to the next.

The parameters move slowly, so paths that are carried over stay near the stationary law, and a short
segment of them serves for a call. Two ensembles take turns, so two calls in a row are independent.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.drivers.training.average import Average, summing_sampler
from torchsens.drivers.training.segments import (
    PILOT_PATHS,
    Choice,
    SegmentChooser,
    durations_for,
    seconds_of,
)
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.starts import Starts
from torchsens.sampling.paths.walker import derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import Moments
from torchsens.sampling.tallies.significance import CERTAIN, LIKELY, significant
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.equilibrium.clocks import clocks_of
from torchsens.warmup.plan_validity import PlanConditions

_BURN_IN = 4  # memories, from a pool at nearby parameters
_MEASURING_SHARE = 0.1  # of the calls' time, that goes into measuring the segments again
_MOVED = 0.2  # a change of the model, after which a segment must be measured before it serves
_FEWEST_CALLS = 8  # between such measurements. A model that moves faster gets long paths.
# A small change of the model can wake a slow response, so measurements are never further apart than
# this many calls. The gap grows from the first to the second with the age of the loop.
_CALLS_APART = 16, 64


class Outgrown(Exception):
    """The model responds more slowly than it did, so it needs new pilots."""


def can_live(simulation: Simulation) -> bool:
    """Whether paths may be continued for ever.

    They would leak out of a well, let a conserved quantity drift, or lose the digits of a
    coordinate that runs on. And those of a seasonal `Statistic` do not end on a whole period.
    """
    problem, law = simulation.problem, simulation.problem.found.equilibrium
    if law.remembers or law.wanders or (problem.timeline.period and problem.found.reduction):
        return False
    return not clocks_of(problem, law.pool).any()


def settled_states(call: Call, simulation: Simulation, count: int, time: float, key: int) -> Tensor:
    """(count, d): where paths from the starts of `simulation` are after `time`."""
    problem = simulation.problem

    def burn_in() -> Tensor:
        starts = Starts(replace(simulation, burn_in=time))
        return starts(problem.theta, Paths(key, 0, count)).cpu()

    return call.run.lead("burn-in", burn_in).to(problem.zero.device)


class _Ensemble(NamedTuple):
    states: Tensor
    raw: Moments  # of what its last segment averaged


class Ensembles:
    """The two ensembles of so many paths, and the segment that they advance by."""

    def __init__(self, call: Call, simulation: Simulation, paths: int) -> None:
        self.paths, self._calls = paths, 0
        sampler = summing_sampler(simulation, call.wrt)
        durations = durations_for(simulation, sampler, paths) if can_live(simulation) else []
        self._chooser = SegmentChooser(durations, paths)
        self._choice: Choice | None = None
        self._waiting: list[_Ensemble] = []  # in the order of their turns
        self._measured: PlanConditions | None = None  # those for which a segment was chosen
        self._calls_at_measuring, self._seconds_to_measuring = 0, 0.0

    def advance(self, call: Call, simulation: Simulation, discard: Callable[[], None]) -> Average:
        """This call's paths: a segment of an ensemble, or long ones if no segment will do."""
        self._calls += 1
        key = derive_key(call.run.stream(Key("paths")), self._calls)
        moved = call.team.from_leader(lambda: self._has_moved(simulation))
        if self._chooser.durations and self._is_due(moved):
            if moved:
                self._chooser.forget()
            self._measure(call, simulation, derive_key(key, "measuring"))
            moved = False
        if self._choice and not moved:
            average = self._next_segment(call, self._choice, simulation, key, discard)
        else:
            average = Average(call, simulation, self.paths, discard)
        spent = call.team.from_leader(lambda: seconds_of(average.sampler, self.paths))
        self._seconds_to_measuring -= spent
        return average

    def _is_due(self, moved: bool) -> bool:
        """Whether to measure the segments in this call."""
        first, last = _CALLS_APART
        apart = _FEWEST_CALLS if moved else min(max(self._calls_at_measuring, first), last)
        is_stale = self._choice is not None and self._calls >= self._calls_at_measuring + apart
        return is_stale or self._seconds_to_measuring <= 0

    def _has_moved(self, simulation: Simulation) -> bool:
        return bool(self._measured and self._measured.has_moved(simulation.problem, _MOVED))

    def _measure(self, call: Call, simulation: Simulation, key: int) -> None:
        """Choose the segment, and start the ensembles if there are none."""
        count = max(simulation.problem.pilot_paths(4 * PILOT_PATHS), 2 * self.paths)
        time = _BURN_IN * simulation.memory
        pool = settled_states(call, simulation, count, time, derive_key(key, "pool"))

        def choose() -> tuple[Choice | None, float]:
            choice = self._chooser.choose(call, replace(simulation, pool=pool), key)
            return choice, self._chooser.seconds

        choice, seconds = call.run.lead("segment", choose)
        if self._choice and not choice:
            raise Outgrown
        self._choice, self._seconds_to_measuring = choice, seconds / _MEASURING_SHARE
        self._measured = PlanConditions(simulation) if choice else None
        self._calls_at_measuring = self._calls
        if choice and not self._waiting:
            halves = pool[: 2 * self.paths].chunk(2)
            self._waiting = [_Ensemble(states, choice.raw) for states in halves]

    def _next_segment(
        self,
        call: Call,
        choice: Choice,
        simulation: Simulation,
        key: int,
        discard: Callable[[], None],
    ) -> Average:
        """The segment of the ensemble whose turn it is.

        If its means have jumped, the ensemble is still on its way to the new law. That segment is
        then its burn-in, and the next must move it far less.
        """
        least_error = (2 * choice.raw.variance / self.paths).sqrt()
        rounding = rounding_of_model(simulation.problem.zero.dtype)

        def advanced(ensemble: _Ensemble, key: int) -> Average:
            segment = choice.segment.of(replace(simulation, pool=ensemble.states))
            return Average(call, segment, self.paths, discard, segment_key=key)

        def jump(before: Moments, after: Moments, level: float) -> Tensor:
            gap, error = after.mean - before.mean, before.stderr.hypot(after.stderr)
            slack = rounding * after.mean.abs()
            return significant(gap, error.maximum(least_error), level, gap.numel(), slack).abs()

        ensemble, other = self._waiting
        average = advanced(ensemble, key)
        if jump(ensemble.raw, average.moments, LIKELY).any():
            first = (average.moments.mean - ensemble.raw.mean).abs()
            ensemble = _Ensemble(average.ends(), average.moments)
            average = advanced(ensemble, derive_key(key, "again"))
            if (jump(ensemble.raw, average.moments, CERTAIN) > first / 2).any():
                raise Outgrown
        self._waiting = [other, _Ensemble(average.ends(), average.moments)]
        return average
