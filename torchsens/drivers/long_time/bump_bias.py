"""The bump's bias in a long-time average, where rungs are noisy and may follow no power law."""

import itertools

from torchsens.sampling.error_budget import Bias, Unbounded
from torchsens.sampling.summary import worst
from torchsens.warmup.bumps.bias import Bump
from torchsens.warmup.bumps.ladder import FIRST_DEPTH

_SHARE = 0.6  # of tol, at which the cost is least
_ROUGH_DEPTH = FIRST_DEPTH + 10


class LongTimeBump(Bump):
    gain = price = 2.0  # of a move by one depth; `tighten` may also move by two

    def bias(self) -> Bias:
        ladder, tol = self.ladder, self.study.tol
        return (
            super().bias()._replace(sound=self._converges() and not ladder.may_hide_swing(0, tol))
        )

    def _converges(self) -> bool:
        small = worst(super().bias().sure / self.study.tol) <= _SHARE
        return small and self.ladder.converging(0, self.study.tol)

    def tighten(self) -> None:
        ladder, study, tol = self.ladder, self.study, self.study.tol
        if self._converges() and ladder.may_hide_swing(0, tol):
            ladder.sharpened = True
            return study.draw(study.tally.paths)
        if ladder.is_at_bottom or self._is_rough():
            raise Unbounded(
                "the slope depends on the bump at every scale that was tried, so the statistic "
                "has no derivative at this accuracy, as is common in chaos with no noise; see "
                "the slopes in by_bump, and add noise or give FiniteDifference a bump"
            )
        # A move by one may halve the work that is left. After one by two, the rungs still serve.
        # While the slopes swing, each further stop is a chance to take a turning point for the end.
        much_is_left = worst(study.tally.variance[0] / tol**2) > study.first_round()
        ladder.depth += 1 if much_is_left and ladder.converging(0, tol) else 2
        study.draw()

    def _is_rough(self) -> bool:
        """Whether a model with no noise has slopes that go up and down as the bump shrinks.

        Noise smooths a statistic at some scale. With none, that will go on at every scale.
        """
        ladder = self.ladder
        if not ladder.simulation.problem.found.noiseless or ladder.depth < _ROUGH_DEPTH:
            return False
        rungs = range(ladder.depth + 2, ladder.depth - 7, -2)  # the five nearest
        changes = [
            ladder.significant_change(n)[0] for n in rungs if {n, n - 2} <= ladder.tallies.keys()
        ]
        changes = [change * (change.abs() > self.study.tol) for change in changes]
        return any((a * b < 0).any() for a, b in itertools.combinations(changes, 2))
