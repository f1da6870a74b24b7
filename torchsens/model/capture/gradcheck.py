"""Hold a function's derivatives, as kernels compute them, against the change in its values.

A gap between the two that stays in proportion as the segment shrinks is a dependence that autograd
misses: `.item()`, `.detach()`, NumPy, or a value that was cached.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.smoothness.gauge import Gauge, Shift, size_of
from torchsens.utils.irregular_numbers import irregular_like

_SHARE = 1e-4  # of a slope, the most that may be missed: a stiff term can be 1,000 times the rest
_SHORT, _LONG = 2**-18, 2**-7  # of the inputs' sizes; the long one is for values in float32
_SHRINK = 8  # from one segment to the next
_CLEAR = 10  # how far a gap must stand above its doubt, from curvature, kinks and rounding


def unreached(gauge: Gauge, places: list[int]) -> dict[int, Tensor]:
    """For each place, the entries to which autograd gives no slope beyond rounding."""

    def function(chosen: Shift) -> Tensor:
        theta = tuple(chosen.get(place, own) for place, own in enumerate(gauge.theta))
        return gauge.traced(gauge.sample.x, theta)

    chosen = {place: gauge.theta[place] for place in places}
    try:
        values, transpose = torch.func.vjp(function, chosen)[:2]
        slopes = transpose(2 + irregular_like(values))[0]
    except Exception:  # differences need no derivative, and else `misses` reports it
        slopes = {place: 0 * own for place, own in chosen.items()}
    least = gauge.sample.rounding.sum()
    return {p: own.abs() * size_of(chosen[p]) <= least for p, own in slopes.items()}


def misses(gauge: Gauge, shift: Shift | None, *, backward: bool = False) -> bool:
    """Whether autograd is wrong at some state, along `shift` or, with none, along the state."""
    x, value, rounding = gauge.sample
    if value.isnan().all():
        return False
    backward |= gauge.part.habits.reverse_only
    motion, weights = (
        gauge.spread * irregular_like(x, 7),
        (2 + irregular_like(value)) * value.isfinite(),
    )

    def moved(function: Callable[..., Tensor], factor: Tensor | float) -> Tensor:
        # An input that stays gets no tangent, since the function may not be able to take one.
        return function(x if shift else x + factor * motion, gauge.shifted(shift or {}, factor))

    def reduced(values: Tensor) -> Tensor:
        """A backward derivative gives only sums: for each state, or by theta for all of them."""
        if not backward:
            return values
        sums = torch.where(weights > 0, weights * values, 0).sum(2, keepdim=True)
        return sums.sum((0, 1), keepdim=True) if shift else sums

    zero = x.new_zeros(()) if shift else torch.zeros_like(x[..., :1])
    if backward:
        slope = torch.func.grad(lambda s: reduced(moved(gauge.traced, s)).sum())(zero)
    else:
        slope = torch.func.jvp(lambda s: moved(gauge.traced, s), (zero,), (zero + 1,))[1]
    noise = reduced(rounding + gauge.cancellation)

    def gap(length: float) -> tuple[Tensor, Tensor]:
        """Against the difference, and the doubt. At the domain's edge there is only one side."""
        right, left = (reduced(moved(gauge.values, s) - value) / s for s in (length, -length))
        right, left = right.where(right.isfinite(), left), left.where(left.isfinite(), right)
        return (right + left) / 2 - slope, (right - left).abs() + noise / length

    size = torch.atleast_3d(slope).abs().nan_to_num(0, 0, 0)
    allowed = _SHARE * (size + size.flatten(0, 1).median(0).values)
    lengths = [_SHORT] if gauge.dtype == torch.float64 else []
    for length in [*lengths, _LONG] if gauge.leaves_torch else lengths or [_LONG]:
        (wide, _), (narrow, doubt) = gap(length), gap(length / _SHRINK)
        if (narrow.abs() > _CLEAR * (doubt + (wide - narrow).abs()) + allowed).any():
            return True
    return False


class _GradModes(TorchFunctionMode):
    disabled = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.disabled |= not torch.is_grad_enabled()
        return func(*args, **(kwargs or {}))


def disables_grad(gauge: Gauge) -> bool:
    """`no_grad` cuts a backward derivative but not a forward one, so both must then be checked."""
    with torch.enable_grad(), _GradModes() as modes:
        gauge.values(gauge.sample.x)
    return modes.disabled
