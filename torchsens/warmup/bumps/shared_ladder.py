"""The ladder of a long run with expensive steps: its rungs have few paths, and share a batch."""

import math
from dataclasses import replace

from torchsens.model import USER_ERRORS
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.paths.shared_batch import SharedOutcome
from torchsens.sampling.run import Order, round_up
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import Tally
from torchsens.warmup.bumps.ladder import LAST_TOP, BumpLadder

PATH_UNIT = 8  # paths: the fewest that give an error at all
FEWEST_SHARED_PATHS = (
    4 * PATH_UNIT
)  # of the estimate itself, whose error is then known to an eighth


class SharedLadder(BumpLadder):
    shares_batch = True
    _has_estimate = False  # whether whole paths have given an estimate

    def _paths_for(self, sampler: Sampler, depth: int | None, paths: float, *, coarse: bool) -> int:
        """The more numbers are compared, the better each one's error must be known."""
        numbers = self.simulation.problem.found.stated.numel() * max(1, self.wrt.size)
        least = PATH_UNIT * (1 + round(math.log(numbers, 4)))
        if depth in (None, self.depth):
            least = max(
                least, FEWEST_SHARED_PATHS // 2 if coarse or depth is None else FEWEST_SHARED_PATHS
            )
        return max(least, 2 * sampler.group, round_up(paths, PATH_UNIT))

    def _estimate_orders(self, paths: int, other: Simulation | None = None) -> list[Order]:
        """The orders for the slope at `depth`, and for the unbumped value."""
        return [
            self.order(self.depth, paths, other),
            self.order(None, paths * self.UNBUMPED, other),
        ]

    def measure(self, paths: int, other: Simulation | None = None) -> Tally:
        if other:
            self.call.run.extend_together(self._estimate_orders(paths, other))
        return super().measure(paths, other)

    def extend(self, paths: int) -> Tally:
        depth = self.depth
        while True:
            beside = [self.order(rung, paths * share) for rung, share in self.beside().items()]
            orders = [*beside, *self._estimate_orders(paths)]
            drawn, top = self.call.run.extend_together(orders), min(self.beside())
            if not drawn.too_large or top > LAST_TOP:
                break
            self.go_below(top)
            paths = FEWEST_SHARED_PATHS
        if (
            drawn.late
            and not self._has_estimate
            and drawn.tallies
            and all(t.paths for t in drawn.tallies)
        ):
            return self._cut_short(orders, drawn)
        try:
            tally, self._has_estimate = super().extend(paths), True
        except USER_ERRORS:  # no bump was to blame
            self.depth = depth
            raise
        return tally

    def _cut_short(self, orders: list[Order], drawn: SharedOutcome) -> Tally:
        """Time has run out in the first batch, so its paths must serve as far as they have come."""
        *slopes, value = (
            sampler.fit(tally) for (_, sampler, _), tally in zip(orders, drawn.tallies)
        )
        assert drawn.readout
        self.simulation = replace(self.simulation, readout=drawn.readout)
        self.tallies = dict(zip([*self.beside(), self.depth], slopes))
        self.tallies[self.depth] = slopes[-1].with_value_of(value)
        return self.tallies[self.depth]
