"""Bracket the jumps of a function along segments, from its values alone.

Cut a segment into cells, and keep the one whose change is furthest from what its neighbours
predict. A gap that shrinks with the cell is curvature or a kink, and one that persists is a jump.
Many cells at a time take fewer calls than halving does, and a prediction from neighbours needs no
derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_CELLS = 16
SHRINK = _CELLS // 2  # a bracket's shrinkage in each round, as two cells are kept
_PADDING = 2  # extra cells at each end, used only for prediction
# The smallest jump that counts, relative to the function's range. Constants that were rounded to
# float32 leave smaller ones where two pieces should meet, and it takes 100,000 of those to matter
# as much as a slope.
SLIGHT = 1e-5
# The most that any other cell may deviate, relative to the jump. This rules out poles and roots.
_ISOLATION = 0.02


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
            floor = floor + SLIGHT * _CELLS * typical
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
