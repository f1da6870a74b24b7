"""Find roots such as √x at zero, whose slope is infinite though kernels take it as zero.

Zero is right after a clamp, which paths only pass through. It is wrong where the input that is
differentiated sits on the root. There the change in value grows as a power below one of the step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.model.entry_sizes import size_of
from torchsens.model.smoothness.gauge import Gauge, GaugeReading, Shift, heading

_SHORTEST_STEP = 64  # in eps, relative to the input
_GROWTH = {torch.float64: 64, torch.float32: 16}  # from one step to the next
_MARGIN = 1.3  # by which the change must grow faster than a jump's, and slower than a slope's
_SIGNIFICANCE = 16  # the least change that counts, as a multiple of its rounding error


def _is_root(gauge: Gauge, sample: GaugeReading, moved: Callable[[float], Tensor]) -> Tensor:
    """(times, n): whether some value has a root there, on either side."""
    growth, (_, value, rounding) = _GROWTH[gauge.dtype], sample
    found = torch.zeros_like(value, dtype=torch.bool)
    for step in (_SHORTEST_STEP * gauge.eps, -_SHORTEST_STEP * gauge.eps):
        changes = torch.stack([moved(step * growth**n) - value for n in range(3)])
        ratios = changes[1:] / changes[:-1]
        between = ((ratios > _MARGIN) & (ratios < growth / _MARGIN)).all(0)
        one_power = (ratios[0] / ratios[1]).log2().abs() < 1
        found |= between & one_power & (changes[2].abs() > _SIGNIFICANCE * growth * rounding)
    return found.any(2)


def in_parameters(gauge: Gauge, shift: Shift) -> bool:
    """Whether theta sits on a root along `shift`."""

    def moved(length: float) -> Tensor:
        return gauge.values(gauge.sample.x, gauge.shifted(shift, length))

    return bool(_is_root(gauge, gauge.sample, moved).any())


def in_state(gauge: Gauge, states: Tensor, moving: Tensor | None = None) -> Tensor:
    """(n,): which of a sample of `states` are on a root, in the coordinates that are `moving`."""
    x = gauge.spread_out(states, gauge.count(8))
    motion = heading(x) if moving is None else size_of(x) * moving.to(x.device)
    return _is_root(gauge, gauge.measured(x), lambda s: gauge.values(x + s * motion)).any(0)
