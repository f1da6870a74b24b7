"""The error that is wanted in each entry, from `tol`, from `rtol` and from the estimate so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsens.errors import positive
from torchsens.model import Problem, Wrt
from torchsens.model.entry_sizes import magnitudes, size_of
from torchsens.sampling.summary import Summary, gradient_of, worst
from torchsens.sampling.tallies.significance import (
    LIKELY,
    bonferroni,
)

DEFAULT_RTOL = 0.02
# `rtol` cannot be relative to a gradient that may be zero. It is then relative to the gradient at
# which doubling the parameter would move the statistic by some standard deviations (spreads): as
# many as the most sensitive statistic moves, within these bounds.
_FEWEST_SPREADS, _MOST_SPREADS = 0.25, 1.0
_LEAST_SPREAD = 1e-4  # of a value's size: a spread below this is rounding
_FALLBACK_SPREAD = 0.05  # of that size, which then stands in for the spread
_TINY = 1e-150  # the least tolerance: above an error of zero, and its square does not underflow


@dataclass(frozen=True)
class Tolerance:
    absolute: float | Tensor = 0.0
    relative: float = 0.0
    sizes: Tensor | None = None  # (1 + entries,): 1, and those of the parameters and of x0
    spread: Tensor | float = 0.0  # (k, 1): of the observable, if samples do not show it
    at_start: Tensor | float = 0.0  # (k, 1): its size near x0, as it may die away from there
    largest: Callable[[Tensor], Tensor] = torch.clone  # among the entries of each `Statistic`

    @staticmethod
    def read(tol: float | None, rtol: float | None) -> "Tolerance":
        """From the user's arguments. With neither, `rtol` has its default."""
        absolute = 0.0 if tol is None else positive("tol", tol)
        usual = DEFAULT_RTOL * (tol is None)
        return Tolerance(absolute, usual if rtol is None else positive("rtol", rtol))

    def tightened(self, factor: float) -> "Tolerance":
        return replace(self, absolute=self.absolute / factor, relative=self.relative / factor)

    def about(self, problem: Problem, wrt: Wrt) -> "Tolerance":
        """With the scales that `rtol` needs: of the parameters, of x0 and of the observable."""
        if not self.relative:
            return self
        starts = problem.starts[:, : problem.size - problem.model.layout.history]
        tensors = problem.zero + 1, magnitudes(problem, wrt), starts
        sizes = size_of(torch.cat([tensor.flatten() for tensor in tensors])).double().cpu()
        sizes = sizes.new_ones(1 + wrt.probes) if wrt.probes else sizes
        near = problem.observe(problem.theta, problem.found.trial)
        if reduction := problem.found.reduction:
            near = reduction.roughly(near)[None]
        at_start = _column(near.abs().nanmean(0))
        return replace(self, sizes=sizes, at_start=at_start, largest=problem.found.largest)

    def settled(self, problem: Problem) -> "Tolerance":
        """With the observable's stationary spread, which a long run's averages would hide."""
        law = problem.found.equilibrium
        if not self.relative or (pool := law.pool) is None or len(pool) < 2:
            return self
        if problem.found.reduction:  # that of an average over one memory
            spread = pool.new_tensor(law.spread if law.value else [0.0], dtype=torch.float64)
            return replace(self, spread=_column(spread / law.memory**0.5))
        return replace(self, spread=_column(problem.observe(problem.theta, pool).std(0)))

    def of(self, summary: Summary) -> Tensor:
        """The error that is allowed in each entry, (k, 1 + entries)."""
        absolute = (torch.zeros_like(summary.mean) + self.absolute).clamp(min=_TINY)
        if self.sizes is None:
            return absolute
        sizes, slopes = self.sizes[: absolute.shape[1]], summary.mean.abs().nan_to_num(0, 0, 0)
        spread = self._spread(summary).clamp(min=_TINY)
        chance = bonferroni(LIKELY, gradient_of(slopes[0]).numel()) * summary.noise
        sure_effect = gradient_of((slopes - chance) * sizes).amax(1, True).nan_to_num(0) / spread
        may_be_zero = self.largest(sure_effect) <= self.relative * _FEWEST_SPREADS
        floor = may_be_zero * spread * sure_effect.max().clamp(_FEWEST_SPREADS, _MOST_SPREADS)
        largest = gradient_of(slopes * sizes).amax(1, True)
        # Along a curve, each entry is held to as many of its own spreads as the most sensitive one.
        shared = (self.largest(sure_effect) * spread).minimum(self.largest(largest))
        largest = largest.maximum(shared).maximum(floor)
        return absolute.maximum(self.relative * largest / sizes)

    def shortfall(self, summary: Summary) -> float:
        """The factor by which the work so far falls short, if more paths are all that it takes."""
        return worst(summary.error / self.of(summary)) ** 2

    def progress(self, summary: Summary) -> float:
        """The fraction of the work that is done."""
        return 1 / max(1.0, self.shortfall(summary))

    def foreseen(self, value: Tensor) -> Tensor:
        """A guess at `of` before any slope is known, if the statistic is proportional to θ."""
        if self.sizes is None:
            return value.new_zeros(len(value), 1) + self.absolute
        return (self.relative * (value.abs()[:, None] + self.spread) / self.sizes).clamp(
            min=max(float(self.absolute), _TINY)
        )

    def _spread(self, summary: Summary) -> Tensor:
        """Each statistic's standard deviation, or a share of its size if it does not vary."""
        spread = summary.variance[:, :1].sqrt().nan_to_num(0, 0, 0) + self.spread
        size = summary.mean[:, :1].abs().nan_to_num(0, 0, 0) + _LEAST_SPREAD * self.at_start
        return torch.where(spread > _LEAST_SPREAD * size, spread, _FALLBACK_SPREAD * size)


def _column(numbers: Tensor) -> Tensor:
    return numbers.double().cpu().nan_to_num(0, 0, 0)[:, None]
