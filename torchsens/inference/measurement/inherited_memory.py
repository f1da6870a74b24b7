"""What a statistic inherits from a long memory in the values that it is made of.

It is more likely to have a long memory itself. And a function of means gets an error of second
order: a variance is taken about the record's mean, so it is too low by the square of that mean's
error, which only a long memory makes large.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.measurement.long_memory import memory_of
from torchsens.model.observables.term import Term

_INHERITED = 4  # times higher or lower, that the values make the odds of a long memory


class Inheritance(NamedTuple):
    share: float  # of the columns, whose memory is more likely long than short
    weights: Tensor  # (those columns, cells): each cell's weight in the extra error of the mean

    @staticmethod
    def of(totals: Tensor, counts: Tensor) -> "Inheritance":
        """From each cell's sums of the values, (cells, columns), and its count of windows."""
        counts = counts[:, None].expand_as(totals)
        errors = (totals - counts * totals.sum(0) / counts.sum(0)) / counts.sum(0)
        white = errors.square().sum(0)
        memory = memory_of(errors, counts, white, torch.ones_like(white))
        weights, is_long = errors * ((memory.widening - 1) / white).sqrt(), memory.long > 0.5
        return Inheritance(float(is_long.double().mean()), weights.T[is_long])

    def suspicion(self, term: Term) -> float:
        """The factor on the prior odds that an entry of the statistic has a long memory."""
        # A plain mean is the values themselves, whose evidence must not count twice.
        factor = _INHERITED if term.statistic.combine else 1
        # If the values have none, the entries share the odds, or one would seem to have it by luck.
        return max(factor * self.share, 1 / (factor * term.section.size))

    def curvature(self, then: Callable[[Tensor], Tensor], mean: Tensor, changes: Tensor) -> Tensor:
        """The root mean square of h″(m)[δ, δ] / 2, where a column's error moves the means by δ."""
        if not self.share:
            return torch.zeros_like(then(mean))

        def along(move: Tensor) -> Tensor:
            def slope(means: Tensor) -> Tensor:
                return torch.func.jvp(then, (means,), (move,))[1]

            return torch.func.jvp(slope, (mean,), (move,))[1]

        moves = torch.tensordot(self.weights, changes, 1)
        # Columns may share one memory, which a sum over them would count many times.
        largest = torch.func.vmap(along)(moves).abs().amax(0)
        return 3**0.5 * largest / 2  # E δ⁴ = 3 (E δ²)²
