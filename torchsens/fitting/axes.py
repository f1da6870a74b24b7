"""The bumps of a fit: along the axes of its covariance, and as large as the statistics allow."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.fitting.jacobian import Effects
from torchsens.fitting.misfit import Value

_BUMP, _WIDEST_BUMP = 2.0, 8.0  # deviations. More are free while they are a small share of a size:
_SMALL_SHARE, WIDEST = 0.02, 0.2  # and this is the most that bumps move an entry
_KNOWN = 1.25  # sizes. A prior's spread is at most one, and a little is left for the noise.
_BENT = 0.3  # of what the bumps do, that their two sides may have in common
_WILD = 20  # times the spread of unbumped paths, at which bumped ones have left their regime


class Reach(NamedTuple):
    """What the bumps are made from."""

    precision: Tensor  # of the answer, in u
    widest: float = WIDEST  # share of each entry's size

    def axes(self, sizes: Tensor, *, near: bool) -> Tensor:
        """The columns are the bumps.

        `near` the answer, a parameter may as well be anywhere within its error. So an axis that is
        known to within its size may go past `widest`, and only shrinks in step with it.
        """
        values, vectors = torch.linalg.eigh(self.precision * torch.outer(sizes, sizes))
        deviations = values.clamp(min=1e-30).rsqrt()
        wide = (_WIDEST_BUMP * deviations).clamp(max=_SMALL_SHARE)
        least = _BUMP * deviations * (deviations < _KNOWN) * near * self.widest / WIDEST
        lengths = (_BUMP * deviations).maximum(wide).clamp(max=self.widest).maximum(least)
        return sizes[:, None] * vectors * lengths

    def shrunk(self, axes: Tensor, sizes: Tensor, bend: float) -> "Reach":
        """A `bend` goes with the square of the bumps."""
        longest = float((axes / sizes[:, None]).norm(dim=0).max())
        return self._replace(widest=min(self.widest, longest) * max(1 / 3, 0.8 / bend**0.5))

    def grown(self, moved: float) -> "Reach":
        """After a step of that share of a size."""
        return self._replace(widest=min(WIDEST, max(1.5 * self.widest, self.widest + moved / 2)))


def stretch(axes: Tensor, others: Tensor) -> float:
    """How many times longer or shorter one set of bumps is than the other, at most."""
    return float(torch.linalg.svdvals(axes.inverse() @ others).log().abs().max().exp())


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
