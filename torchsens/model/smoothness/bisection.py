"""The two searches for a jump along segments.

`bracket` finds out whether a function jumps, from its values alone. `bisect` is far cheaper, and
serves where a change is already known to lie between two points.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_CELLS = 16
SHRINK = _CELLS // 2  # a bracket's shrinkage in each round, as two cells are kept
# A change within a billionth of a segment is a jump; in float32, within what it can resolve.
ROUNDS = {torch.float64: 10, torch.float32: 5}
_PADDING = 2  # extra cells at each end, used only for prediction
# The smallest jump that counts, relative to the function's range. Constants that were rounded to
# float32 leave smaller ones where two pieces should meet, and it takes 100,000 of those to matter
# as much as a slope.
_SLIGHT = 1e-5
# The most that any other cell may deviate, relative to the jump. This rules out poles and roots.
_ISOLATION = 0.02
NUDGE = 1e-3  # of an input's size: far wider than a bracket, and too small to change a jump much
MAX_RESIDUAL = 0.1  # the share of a jump that may remain in a bracket that it has left


def slight_for(dtype: torch.dtype) -> float:
    """The smallest jump that counts, relative to the range of a function that runs in `dtype`."""
    return _SLIGHT if dtype == torch.float64 else _SLIGHT**0.5


class Brackets(NamedTuple):
    """Intervals that each hold a jump. Every field is (jumps,)."""

    segment: Tensor
    column: Tensor
    low: Tensor  # as a share of the segment
    high: Tensor


def bracket(
    along: Callable[[Tensor], Tensor], floor: Tensor, grain: float, rounds: int
) -> Brackets | None:
    """Bracket at most one jump on each segment, in this many `rounds`. None if there is no jump.

    Cut a segment into cells, and keep the one whose change is furthest from what its neighbours
    predict. A gap that shrinks with the cell is curvature or a kink, and one that persists is a
    jump. Many cells at a time take fewer calls than halving does, and need no derivative.

    `along` takes shares of the segments, (segments, points), to values, (segments, points,
    columns). A jump must exceed `floor`, which is (segments, columns), plus `grain` times the
    value.
    """
    segments = torch.arange(len(floor), device=floor.device)
    edges = torch.arange(-_PADDING, _CELLS + _PADDING + 1, device=floor.device).to(floor)
    width, floor = 1 / (_CELLS + 2 * _PADDING), floor[:, None]
    low = floor.new_full(segments.shape, _PADDING * width)
    for done in range(rounds):
        width /= SHRINK if done else 1
        values = along(low[:, None] + width * edges)
        changes = values.diff(dim=1)
        if not done:
            typical = changes.abs().nanmedian(1, keepdim=True).values.nan_to_num()
            floor = floor + _SLIGHT * _CELLS * typical
        windows = changes.unfold(1, _CELLS, 1).movedim(-1, 2)
        far_left, left, centre, right, far_right = windows.unbind(1)
        gaps = centre - (4 * (left + right) - far_left - far_right) / 6  # zero for a quartic
        threshold = floor + grain * values[:, _PADDING : _PADDING + _CELLS].abs()
        scores = (gaps.abs() / threshold).nan_to_num(0, 0, 0)
        excess, best = scores.flatten(1).max(1)
        # The first round proves nothing, as regular stairs may put one jump in every cell.
        if done and not (excess > 1).any():
            return None
        cell, column = best // values.shape[2], best % values.shape[2]
        if done < rounds - 1:
            # Among stairs the outlier may be the cell with no jump, so its neighbour with the
            # higher score is kept too.
            padded = torch.nn.functional.pad(scores[segments, :, column], (1, 1), value=-1.0)
            cell = cell - (padded[segments, cell] > padded[segments, cell + 2]).long()
        low = low + width * cell.to(low)
    changes = changes[segments, :, column]
    deviations = (changes - changes.nanmedian(1, keepdim=True).values).abs().nan_to_num()
    largest, second = deviations.topk(2).values.T
    found = (excess > 1) & (second < _ISOLATION * largest)
    if not found.any():
        return None
    return Brackets(segments[found], column[found], low[found], low[found] + width)


class Intervals(NamedTuple):
    """Intervals on some segments, and the values at their ends. NaN marks a column to ignore."""

    segment: Tensor  # (n,), as are the ends
    low: Tensor
    high: Tensor
    at_low: Tensor  # (n, columns)
    at_high: Tensor

    @staticmethod
    def between(low: Tensor, high: Tensor, at_low: Tensor, at_high: Tensor) -> "Intervals":
        """One segment for each pair of ends, less those whose values do not differ."""
        whole = Intervals(torch.arange(len(low), device=low.device), low, high, at_low, at_high)
        return whole.picked(((at_high - at_low).abs() > 0).any(1))

    @staticmethod
    def joined(*parts: "Intervals") -> "Intervals":
        return Intervals(*map(torch.cat, zip(*parts)))

    @property
    def middle(self) -> Tensor:
        return (self.low + self.high) / 2

    def picked(self, mask: Tensor) -> "Intervals":
        return Intervals(*(field[mask] for field in self))


def bisect(
    along: Callable[[Tensor, Tensor], Tensor],
    intervals: Intervals,
    is_done: Callable[[Intervals], Tensor],
    *,
    share: float = 0.0,
    both: bool = False,
) -> Intervals:
    """Halve each interval until it `is_done`, or until neither half holds its change.

    A half holds the change if it has more than this `share` of it, in a column where all the
    earlier halves did too. If both do, only the first is followed, unless `both` is set. `along`
    takes segments and a point on each to the values there, (n, columns).
    """
    ended = []
    while True:
        done = is_done(intervals)
        ended.append(intervals.picked(done))
        if done.all():
            return Intervals.joined(*ended)
        intervals = intervals.picked(~done)
        segment, low, high, at_low, at_high = intervals
        middle = intervals.middle
        at_middle, least = along(segment, middle), share * (at_high - at_low).abs()
        left, right = ((at_middle - end).abs() > least for end in (at_low, at_high))
        first = Intervals(segment, low, middle, at_low, at_middle.where(left, torch.nan))
        second = Intervals(segment, middle, high, at_middle.where(right, torch.nan), at_high)
        in_first, in_second = left.any(1), right.any(1)
        ended.append(intervals.picked(~(in_first | in_second)))
        in_second &= ~in_first | both
        intervals = Intervals.joined(first.picked(in_first), second.picked(in_second))
