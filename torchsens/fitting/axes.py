"""The bumps of a fit: along the axes of its covariance, and as large as the statistics allow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.fitting.jacobian import Effects
from torchsens.fitting.misfit import Value

BUMP, _WIDEST_BUMP = 2.0, 8.0  # deviations. More are free while they are a small share of a size:
_SMALL_SHARE, WIDEST = 0.02, 0.2  # and this is the most that bumps move an entry
_KNOWN = 1.25  # sizes. A prior's spread is at most one, and a little is left for the noise.
_BENT = 0.3  # of what the bumps do, that their two sides may have in common
_CURVED, _SEARCH_CURVED = 0.06, 0.5  # of a slope, that it may gain at half the bump: 8% off is 0.06
_SURE = 4  # deviations of that difference
_FELT = 0.01  # of all that the bumps do: an axis with less may have only what the others leak to it
_ROUNDING = 1e-6  # in the misfit: an effect that is too small to try
_WILD = 20  # times the spread of unbumped paths, at which bumped ones have left their regime


class Reach(NamedTuple):
    """What the bumps are made from."""

    precision: Tensor  # of the answer, in u
    widest: float = WIDEST  # share of each entry's size
    deviations: float = _WIDEST_BUMP  # the most

    def axes(self, sizes: Tensor, *, near: bool) -> Tensor:
        """The columns are the bumps.

        `near` the answer, a parameter may as well be anywhere within its error. So an axis that is
        known to within its size may go past `widest`, and only shrinks in step with it.
        """
        values, vectors = torch.linalg.eigh(self.precision * torch.outer(sizes, sizes))
        deviations = values.clamp(min=1e-30).rsqrt()
        wide = (self.deviations * deviations).clamp(max=_SMALL_SHARE)
        least = BUMP * deviations * (deviations < _KNOWN) * near * self.widest / WIDEST
        lengths = (BUMP * deviations).maximum(wide).clamp(max=self.widest).maximum(least)
        return sizes[:, None] * vectors * lengths

    def lengths(self, axes: Tensor) -> Tensor:
        """In deviations."""
        return (axes * (self.precision @ axes)).sum(0).clamp(min=0).sqrt()

    def shrunk(self, axes: Tensor, sizes: Tensor, bend: float) -> "Reach":
        """A `bend`, like a curve, goes with the square of the bumps."""
        longest = float((axes / sizes[:, None]).norm(dim=0).max())
        return self._replace(widest=min(self.widest, longest) * max(1 / 3, 0.8 / bend**0.5))

    def modest(self) -> "Reach":
        return self._replace(deviations=BUMP)

    def less_wide(self, axes: Tensor, spill: float) -> "Reach":
        """So that a `spill`, which grows with the square of the longest bumps, falls to a half."""
        longest = min(self.deviations, float(self.lengths(axes).max()))
        return self._replace(deviations=max(BUMP, longest / (2 * spill) ** 0.5))

    def grown(self, moved: float) -> "Reach":
        """After a step of that share of a size."""
        return self._replace(widest=min(WIDEST, max(1.5 * self.widest, self.widest + moved / 2)))


def lengthening(axes: Tensor, others: Tensor) -> float:
    """How many times longer the `others` are, at most."""
    return float(torch.linalg.matrix_norm(axes.inverse() @ others, 2))


def stretch(axes: Tensor, others: Tensor) -> float:
    return max(lengthening(axes, others), lengthening(others, axes))


def curve_of(
    found: Effects, shorter: Effects | None, shares: Tensor, weights: Tensor, *, exact: bool
) -> float:
    """Past 1, `shares` of the bumps do not do those shares as much, along an axis or in all."""
    if shorter is None:
        return 0.0
    whole, half = weights @ found.slopes, weights @ shorter.slopes / shares  # (designs, k, axes)
    gap, slopes = half.mean(0) - whole.mean(0), whole.mean(0)
    strays = [(own - own.mean(0)) / (len(own) * (len(own) - 1)) ** 0.5 for own in (whole, half)]
    along, size = (gap * slopes).sum(0), slopes.square().sum(0)
    shared = strays[0].square().sum((0, 1))  # the noise of `slopes` is in `gap` too
    columns = torch.cat(strays).transpose(0, 1).flatten(1)
    variance = (columns.T @ slopes).square().sum(0) / slopes.shape[1]  # all axes have like noise
    # A response that steepens calls for smaller bumps by itself, down to the usual size.
    along = torch.where(size > (1.5 * BUMP) ** 2, along.abs() - 2 * shared, along)
    allowed = (_CURVED if exact else _SEARCH_CURVED) * size + _ROUNDING
    each = along / (allowed + _SURE * variance.sqrt()) * (size > _FELT * size.sum())
    return float(each.max().maximum(along.sum() / (allowed.sum() + _SURE * variance.sum().sqrt())))


def bend_of(found: Effects | None, value: Value, weights: Tensor, errors: float) -> float:
    """Past 1, the bumps go so far that the two sides of a pair are not opposite.

    Whatever the bumps do, the two may have some of the data's `errors` in common for each axis.
    """
    if found is None:
        return math.inf
    bend = (weights @ (found.middle - value.mean)).norm()
    ours, theirs = ((own @ weights.T).norm() for own in (value.noise, found.strays))
    theirs, odd = theirs / len(found.strays), (weights @ found.slopes.mean(0)).norm()
    # One wild side makes all the designs stray, so their spread excuses only so much.
    usual = ours * max(1.0, value.effort / found.effort) ** 0.5
    doubt = 4 * ours.hypot(theirs.minimum(_WILD * usual + bend / 8))
    harmless = errors * min(found.slopes.shape[1:]) ** 0.5
    return float(bend / (_BENT * odd + doubt + harmless))
