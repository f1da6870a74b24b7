"""Where to look for jumps that values alone would not show: far out, or at a narrow window.

A comparison proves nothing, as `where(x > 0, x, 0)` is continuous. But it flips once and stays
flipped, so bisection finds the place, and the values there then decide.
"""

import torch
from torch import Tensor

from torchsens.model.smoothness.bisection import Intervals, bisect
from torchsens.model.smoothness.comparisons import Outcomes
from torchsens.model.smoothness.gauge import Gauge
from torchsens.utils.irregular_numbers import irregular_like

HALVINGS = 16
_OCTAVES = -6, 8  # the range of log₂ of the segments' lengths, relative to the model's scale
# The number of segments, for states up to each size. They are primes, so that an axis of that
# length can be taken for the paths'.
_SEGMENTS = {16: 251, 256: 61, torch.inf: 11}


def wide_segments(gauge: Gauge) -> tuple[Tensor, Tensor]:
    """The ends of segments around the states, from far below the model's scale to far above."""
    count = next(n for size, n in _SEGMENTS.items() if gauge.states.shape[1] <= size)
    centres = gauge.spread_out(gauge.states, gauge.count(count) if gauge.part.rows else count)
    noise = gauge.problem.g.example.abs().nan_to_num().max()
    unit = max(1.0, float(centres.abs().max()), float(noise))
    lengths = unit * torch.logspace(*_OCTAVES, centres.shape[1], base=2, device="cpu")
    start, end = (lengths.to(centres)[:, None] * irregular_like(centres, phase) for phase in (7, 9))
    start[:, ::2] = 0
    return centres + start * gauge.moving, centres + end * gauge.moving


def around_flips(gauge: Gauge, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor] | None:
    """Short pieces of the segments, each around a place where a comparison flips, if any does.

    A segment with no flip shrinks to its start.
    """
    zeros = start.new_zeros(start.shape[:2].numel())

    def states(segment: Tensor, shares: Tensor) -> Tensor:
        return start.lerp(end, zeros.index_copy(0, segment, shares).view(*start.shape[:2], 1))

    def along(segment: Tensor, shares: Tensor) -> Tensor:
        return _marks(gauge, states(segment, shares))[segment]

    try:
        whole = Intervals.between(zeros, zeros + 1, _marks(gauge, start), _marks(gauge, end))
        flips = bisect(along, whole, lambda piece: piece.high - piece.low <= 2**-HALVINGS)
    except Exception:  # we made these states up, and a table may end where paths do not go
        return None
    if not len(flips.segment):
        return None
    low, high = states(flips.segment, flips.low), states(flips.segment, flips.high)
    return low.lerp(high, -0.37), low.lerp(high, 1.41)


def _marks(gauge: Gauge, x: Tensor) -> Tensor:
    """(times × n, 1): equal where the comparisons all go the same way."""
    part, marks = gauge.part, []
    for t, states in zip(gauge.times, x):
        for batch in states.split(part.rows or x.shape[1]):
            outcomes = Outcomes(part.capture, gauge.theta, len(batch), by_path=True)
            with gauge.precision:
                part.raw(gauge.theta, batch.new_tensor(t), batch, outcomes)
            marks.append(batch.new_zeros(len(batch), dtype=torch.float64) + outcomes.mark)
    return torch.cat(marks)[:, None]
