"""Where to look for jumps that values alone would not show: far out, or at a narrow window.

A comparison proves nothing, as `where(x > 0, x, 0)` is continuous. But it flips once and stays
flipped, so bisection finds the place, and the values there then decide.
"""

from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.recording import branch_or_sign_of
from torchsens.model.capture.tensors import Substitute
from torchsens.model.smoothness.gauge import Gauge
from torchsens.utils.irregular_numbers import irregular_like

HALVINGS = 16
_OCTAVES = -6, 8  # the range of log₂ of the segments' lengths, relative to the model's scale
# The number of segments, for states up to each size. They are primes, so that an axis of that
# length can be taken for the paths'.
_SEGMENTS = {16: 251, 256: 61, torch.inf: 11}


class _BranchRecorder(Substitute):
    """Collects, for each path, the way that each comparison or rounding went."""

    rows: int
    taken: list[Tensor]

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        branch = branch_or_sign_of(func, args, result)
        if branch is not None and self.rows in branch.shape:
            rows = branch.movedim(branch.shape.index(self.rows), 0)
            self.taken.append(rows.reshape(self.rows, -1).to(torch.float32).nan_to_num())
        return result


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


def around_flips(gauge: Gauge, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor] | None:
    """Short pieces of the segments, each around a place where a comparison flips, if any does."""
    part = gauge.part

    def batch(t: float, x: Tensor) -> Tensor:
        time, mode = x.new_tensor(t), _BranchRecorder(part.capture, gauge.theta)
        mode.rows, mode.taken = len(x), [x.new_zeros(len(x), 1, dtype=torch.float32)]
        with gauge.precision:
            part.raw(gauge.theta, time, x, mode)
        taken = torch.cat(mode.taken, 1).to(x)
        return (taken * (2 + irregular_like(taken[0]))).sum(1, keepdim=True)

    def marks(x: Tensor) -> Tensor:
        """(times, n, 1): equal where the comparisons all go the same way."""
        size = part.rows or x.shape[1]
        batches = [
            batch(t, chunk) for t, states in zip(gauge.times, x) for chunk in states.split(size)
        ]
        return torch.cat(batches).view(*x.shape[:2], 1)

    try:
        first = marks(low)
        if torch.equal(first, marks(high)):
            return None
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            same = marks(middle) == first
            low, high = torch.where(same, middle, low), torch.where(same, high, middle)
    except Exception:  # we made these states up, and a table may end where paths do not go
        return None
    return low.lerp(high, -0.37), low.lerp(high, 1.41)
