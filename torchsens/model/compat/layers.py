"""Stand-ins for torch's layers that its own transforms, or a trace, cannot take as they are."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchsens.model.compat.recurrent import recurrent_stand_in


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    """Shape `values`, one for each channel, to broadcast against `x`."""
    return values.reshape(-1, *[1] * (x.ndim - 2)) if values.numel() > 1 else values.reshape(())


def _batch_norm(x: Tensor, mean: Tensor, variance: Tensor, **given: Any) -> Tensor:
    """In eval mode. Torch's version has no slope by its mean, and its trace varies by release."""
    x = (x - _by_channel(mean, x)) * (_by_channel(variance, x) + given.get("eps", 1e-5)).rsqrt()
    weight, bias = given.get("weight"), given.get("bias")
    x = x if weight is None else x * _by_channel(weight, x)
    return x if bias is None else x + _by_channel(bias, x)


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    """The backward of torch's version gives a wrong shape under two `vmap`s."""
    return torch.where(input > 0, input, _by_channel(weight, input) * input)


def _rrelu(x: Tensor, lower: float, upper: float, training: bool, inplace: bool) -> Tensor:
    """`vmap` treats torch's version as random even in eval mode, where it has the mean slope."""
    return functional.leaky_relu(x, (lower + upper) / 2, inplace)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """Torch's version has no forward derivative, and `vmap` runs its backward path by path."""
    axes = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    norm = v.square().sum(axes, keepdim=True).sqrt() if axes else v.abs()
    return v * (g / norm)


def layer_stand_in(name: str, function: Any, args: Any, kwargs: Any) -> Callable[..., Any] | None:
    if function is functional.batch_norm and len(args) == 3 and not kwargs.get("training"):
        return _batch_norm
    if function is functional.rrelu and kwargs.get("training") is False:
        return _rrelu
    if name == "prelu":
        return _prelu
    if name == "_weight_norm":
        return _weight_norm
    return recurrent_stand_in(name)
