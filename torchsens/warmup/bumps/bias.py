"""The approximations of a finite difference: its bump, and the rounding that it magnifies."""

from torch import Tensor

from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.study import Study
from torchsens.sampling.summary import worst
from torchsens.warmup.bumps.ladder import BumpLadder

_ROUNDING_SHARE = 0.5  # of tol


class Bump(Approximation):
    """The finite-difference step. The other rungs of the ladder measure its bias."""

    def __init__(self, study: Study, ladder: BumpLadder) -> None:
        self.study, self.ladder = study, ladder

    def by_row(self) -> Tensor:
        return self.ladder.bias()

    def bias(self) -> Bias:
        row, ladder = self.study.row, self.ladder
        size = ladder.bias()[row]
        if ladder.is_noisy:
            return Bias(size, ladder.bias(2.0)[row])
        return Bias(size, (size - self.study.tally.stderr[row] / 2).clamp(min=0))

    def tighten(self) -> None:
        if self.ladder.is_at_bottom:
            raise Exhausted(
                "the slope depends on the bump down to the smallest that rounding allows"
            )
        self.ladder.depth += 2
        self.study.draw(self.study.tally.paths)


class Rounding(Approximation):
    """The rounding error of a difference. Only the user can lower it, by a wider dtype."""

    def __init__(self, study: Study, ladder: BumpLadder) -> None:
        self.study, self.ladder = study, ladder

    def by_row(self) -> Tensor:
        return self.ladder.rounding()

    def bias(self) -> Bias:
        size = self.by_row()[self.study.row]
        return Bias(size, size, worst(size / self.study.tol) <= _ROUNDING_SHARE)

    def tighten(self) -> None:
        raise Exhausted("rounding alone leaves these differences more than tol allows; use float64")
