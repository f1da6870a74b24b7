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

_ODDS_FACTOR = 4  # by which the values raise or lower the odds of a long memory


class Inheritance(NamedTuple):
    """The long memory in the values that each piece of a statistic reads."""

    share: Tensor  # (pieces,): of the columns, those whose memory is more likely long than short
    weights: Tensor  # (cells, pieces, those columns): a cell's weight in the mean's extra error

    @staticmethod
    def of(totals: Tensor, counts: Tensor) -> "Inheritance":
        """From sums of the values, (cells, pieces, columns), and counts of windows."""
        shape = totals.shape[1:]
        totals, counts = totals.flatten(1), counts.repeat_interleave(shape[1], 1)
        errors = (totals - counts * totals.sum(0) / counts.sum(0)) / counts.sum(0)
        white_variance = errors.square().sum(0)
        memory = memory_of(errors, counts, white_variance, torch.ones_like(white_variance))
        weights = errors * ((memory.widening - 1) / white_variance).sqrt()
        is_long = (memory.long > 0.5).view(shape)
        weights = weights.unflatten(1, shape).where(is_long, 0)
        return Inheritance(is_long.double().mean(1), weights[..., is_long.any(0)])

    def long_memory_odds(self, term: Term) -> Tensor:
        """(pieces,): the factor on the prior odds that an entry has a long memory."""
        # A plain mean is the values themselves, whose evidence must not count twice.
        factor = _ODDS_FACTOR if term.statistic.combine else 1
        # If the values have no long memory, the odds are divided among the entries, or one of them
        # would seem to have it by chance.
        return (factor * self.share).clamp(min=1 / (factor * term.section.size))

    def curvature(self, then: Callable[[Tensor], Tensor], mean: Tensor, changes: Tensor) -> Tensor:
        """The root mean square of h″(m)[δ, δ] / 2, where a column's error moves the means by δ."""
        if not self.share.any():
            return torch.zeros_like(then(mean))

        def second_derivative(move: Tensor) -> Tensor:
            def slope(means: Tensor) -> Tensor:
                return torch.func.jvp(then, (means,), (move,))[1]

            return torch.func.jvp(slope, (mean,), (move,))[1]

        moves = torch.einsum("cpk,cp...->kp...", self.weights, changes)
        # Columns may share one memory, which a sum over them would count many times.
        largest = torch.func.vmap(second_derivative)(moves).abs().amax(0)
        return 3**0.5 * largest / 2  # E δ⁴ = 3 (E δ²)²
