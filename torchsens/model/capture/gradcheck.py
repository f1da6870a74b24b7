"""Check a function's derivatives, as kernels compute them, against finite differences.

A gap between the two slopes that persists as the step shrinks is a dependence that autograd misses:
`.item()`, `.detach()`, NumPy, or a cached value.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.model.entry_sizes import size_of
from torchsens.model.smoothness.gauge import Gauge, Shift
from torchsens.utils.irregular_numbers import irregular_like

_RTOL = 1e-4  # the share of a slope that may be missed; a stiff term can be 1,000 times the rest
# Finite-difference steps, relative to the inputs' sizes. The long one is for values in float32.
_SHORT_STEP, _LONG_STEP = 2**-18, 2**-7
_SHRINK = 8  # the ratio of the two steps that are compared
_SIGNIFICANCE = 10  # the factor by which a gap must exceed what curvature, kinks and rounding give


def unreached(gauge: Gauge, places: list[int]) -> dict[int, Tensor]:
    """For each place, the entries to which autograd gives no slope beyond rounding."""

    def function(chosen: Shift) -> Tensor:
        theta = tuple(chosen.get(place, tensor) for place, tensor in enumerate(gauge.theta))
        return gauge.traced(gauge.sample.x, theta)

    chosen = {place: gauge.theta[place] for place in places}
    try:
        values, transpose = torch.func.vjp(function, chosen)[:2]
        slopes = transpose(2 + irregular_like(values))[0]
    except Exception:  # finite differences need no derivative; otherwise `misses` reports it
        slopes = {place: 0 * tensor for place, tensor in chosen.items()}
    least = gauge.sample.rounding.sum()
    return {p: slope.abs() * size_of(chosen[p]) <= least for p, slope in slopes.items()}


def misses(gauge: Gauge, shift: Shift | None, *, backward: bool = False) -> bool:
    """Whether autograd is wrong at some state, along `shift` or, with none, along the state."""
    x, value, rounding = gauge.sample
    if value.isnan().all():
        return False
    backward |= gauge.part.strategy.reverse_only
    motion = gauge.spread * irregular_like(x, 7)
    weights = (2 + irregular_like(value)) * value.isfinite()

    def moved(function: Callable[..., Tensor], factor: Tensor | float) -> Tensor:
        # A fixed input gets no tangent, since the function may not be able to take one.
        return function(x if shift else x + factor * motion, gauge.shifted(shift or {}, factor))

    def reduced(values: Tensor) -> Tensor:
        """Reverse mode gives only weighted sums: one for each state, or for theta one in all."""
        if not backward:
            return values
        sums = torch.where(weights > 0, weights * values, 0).sum(2, keepdim=True)
        return sums.sum((0, 1), keepdim=True) if shift else sums

    zero = x.new_zeros(()) if shift else torch.zeros_like(x[..., :1])
    if backward:
        slope = torch.func.grad(lambda s: reduced(moved(gauge.traced, s)).sum())(zero)
    else:
        slope = torch.func.jvp(lambda s: moved(gauge.traced, s), (zero,), (zero + 1,))[1]
    rounding_error = reduced(rounding + gauge.cancellation)

    def gap(step: float) -> tuple[Tensor, Tensor]:
        """The finite difference less the slope, and its uncertainty. One-sided at a boundary."""
        right, left = (reduced(moved(gauge.values, s) - value) / s for s in (step, -step))
        right, left = right.where(right.isfinite(), left), left.where(left.isfinite(), right)
        return (right + left) / 2 - slope, (right - left).abs() + rounding_error / step

    size = torch.atleast_3d(slope).abs().nan_to_num(0, 0, 0)
    allowed = _RTOL * (size + size.flatten(0, 1).median(0).values)
    steps = [_SHORT_STEP] if gauge.dtype == torch.float64 else []
    for step in [*steps, _LONG_STEP] if gauge.leaves_torch else steps or [_LONG_STEP]:
        (wide, _), (narrow, uncertainty) = gap(step), gap(step / _SHRINK)
        if (narrow.abs() > _SIGNIFICANCE * (uncertainty + (wide - narrow).abs()) + allowed).any():
            return True
    return False


class _GradModes(TorchFunctionMode):
    disabled = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.disabled |= not torch.is_grad_enabled()
        return func(*args, **(kwargs or {}))


def disables_grad(gauge: Gauge) -> bool:
    """Whether the function makes a torch call under `no_grad`.

    That cuts a backward derivative but not a forward one, so both must then be checked.
    """
    with torch.enable_grad(), _GradModes() as modes:
        gauge.values(gauge.sample.x)
    return modes.disabled
