"""Stand-ins for torch's layers that its own transforms, or a trace, cannot take as they are."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

_CELLS = ("lstm", "gru", "rnn_tanh", "rnn_relu")
_RECURRENT = {*_CELLS, *(f"{name}_cell" for name in _CELLS)}


def _by_channel(values: Tensor, x: Tensor) -> Tensor:
    return values.reshape(-1, *[1] * (x.ndim - 2)) if values.numel() > 1 else values.reshape(())


def _normalised(x: Tensor, mean: Tensor, variance: Tensor, **given: Any) -> Tensor:
    """`batch_norm` in eval mode. Its own trace and derivatives differ between torch's releases."""
    x = (x - _by_channel(mean, x)) * (_by_channel(variance, x) + given.get("eps", 1e-5)).rsqrt()
    weight, bias = given.get("weight"), given.get("bias")
    x = x if weight is None else x * _by_channel(weight, x)
    return x if bias is None else x + _by_channel(bias, x)


def _prelu(input: Tensor, weight: Tensor) -> Tensor:
    """Its own backward gives a wrong shape under two `vmap`s."""
    return torch.where(input > 0, input, _by_channel(weight, input) * input)


def _rrelu(x: Tensor, lower: float, upper: float, training: bool, inplace: bool) -> Tensor:
    """`vmap` takes it for random even in eval mode, where it has the mean slope."""
    return functional.leaky_relu(x, (lower + upper) / 2, inplace)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    """Its own has no forward derivative, and a backward that `vmap` runs one path at a time."""
    axes = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    norm = v.square().sum(axes, keepdim=True).sqrt() if axes else v.abs()
    return v * (g / norm)


def _recurrent(layer: Callable[..., Any], x: Tensor, hidden: Any, *args: Any, **kwargs: Any) -> Any:
    """It adds the input's share to the hidden state's in place, so `vmap` must map them both."""
    zero = x.new_zeros(())
    hidden = hidden + zero if isinstance(hidden, Tensor) else [own + zero for own in hidden]
    # oneDNN's LSTM is one operation, which neither maps nor fuses. Without it, torch spells it out.
    before, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        return layer(x, hidden, *args, **kwargs)
    finally:
        torch.backends.mkldnn.enabled = before


def layer_stand_in(name: str, function: Any, args: Any, kwargs: Any) -> Callable[..., Any] | None:
    if function is functional.batch_norm and len(args) == 3 and not kwargs.get("training"):
        return _normalised
    if function is functional.rrelu and kwargs.get("training") is False:
        return _rrelu
    if name == "prelu":
        return _prelu
    if name == "_weight_norm":
        return _weight_norm
    # A packed sequence has its integer sizes where the hidden state would be.
    if name in _RECURRENT and len(args) > 1 and getattr(args[1], "dtype", None) != torch.int64:
        return functools.partial(_recurrent, function)
    return None
