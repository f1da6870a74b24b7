"""Close in on the jumps of a function along segments, from its values alone.

Cut a segment into cells, and keep the one whose change is least like what its neighbours foretell.
A gap that shrinks with the cell is curvature or a kink. One that stays is a jump. Many cells at a
time take fewer calls than halving does, and neighbours serve where a function has no derivative.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_CELLS = 16
SHRINK = _CELLS // 2  # in each round, which keeps two cells
_BESIDE = 2  # cells at each end, which only foretell
# Of the function's range. Constants that were rounded to float32 leave smaller jumps than this
# where two pieces should meet, and it takes 100,000 of them to matter as much as a slope.
SLIGHT = 1e-5
_ALONE = 0.02  # of a jump, the most that other cells may differ; beside a pole or a root they do


class Brackets(NamedTuple):
    """Each holds a jump. All are (jumps,)."""

    segment: Tensor
    column: Tensor
    low: Tensor  # as a share of the segment
    high: Tensor


def bracket(
    along: Callable[[Tensor], Tensor], floor: Tensor, grain: float, rounds: int
) -> Brackets | None:
    """`along` takes shares of the segments, (segments, points), to (segments, points, columns).

    A jump must pass `floor`, which is (segments, columns), and `grain` times the value.
    """
    segments = torch.arange(len(floor), device=floor.device)
    edges = torch.arange(-_BESIDE, _CELLS + _BESIDE + 1, device=floor.device).to(floor)
    width, floor = 1 / (_CELLS + 2 * _BESIDE), floor[:, None]
    low = floor.new_full(segments.shape, _BESIDE * width)
    for done in range(rounds):
        width /= SHRINK if done else 1
        values = along(low[:, None] + width * edges)
        changes = values.diff(dim=1)
        if not done:
            usual = changes.abs().nanmedian(1, keepdim=True).values.nan_to_num()
            floor = floor + SLIGHT * _CELLS * usual
        windows = changes.unfold(1, _CELLS, 1).movedim(-1, 2)
        far_left, left, own, right, far_right = windows.unbind(1)
        gaps = own - (4 * (left + right) - far_left - far_right) / 6  # zero for a quartic
        least = floor + grain * values[:, _BESIDE : _BESIDE + _CELLS].abs()
        scores = (gaps.abs() / least).nan_to_num(0, 0, 0)
        excess, best = scores.flatten(1).max(1)
        if done and not (excess > 1).any():  # at first, even stairs can fit the cells
            return None
        cell, column = best // values.shape[2], best % values.shape[2]
        if done < rounds - 1:
            # Among stairs the odd cell may be the one with none, so its odder neighbour stays too.
            padded = torch.nn.functional.pad(scores[segments, :, column], (1, 1), value=-1.0)
            cell = cell - (padded[segments, cell] > padded[segments, cell + 2]).long()
        low = low + width * cell.to(low)
    changes = changes[segments, :, column]
    odd = (changes - changes.nanmedian(1, keepdim=True).values).abs().nan_to_num()
    largest, second = odd.topk(2).values.T
    found = (excess > 1) & (second < _ALONE * largest)
    if not found.any():
        return None
    return Brackets(segments[found], column[found], low[found], low[found] + width)
