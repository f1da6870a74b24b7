"""Read x0."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsens import limits
from torchsens.problem.capture import as_real
from torchsens.problem.default_device import as_the_user_set
from torchsens.problem.layout import Layout
from torchsens.sde import AdditiveNoise

Start = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]]


def read_start(x0: Start, sde: object) -> tuple[Tensor, Layout]:
    """`x0` as a checked real tensor in the dtype and on the device of the run, and its layout."""
    if isinstance(x0, list | tuple) and any(getattr(item, "requires_grad", False) for item in x0):
        raise TypeError("x0 is a list of tensors, which loses their gradients; use torch.stack")
    parameters = list(sde.parameters()) if isinstance(sde, nn.Module) else []
    try:
        with as_the_user_set():  # a default device places numbers, and moves no tensor
            given = x0 if hasattr(x0, "dtype") else _plain_array(x0)
            start = (given if isinstance(given, Tensor) else torch.as_tensor(given)).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"x0 must be a tensor or a list of numbers, got {x0!r}") from error
    layout = _layout_of(start, sde)
    typed = [*parameters, start] if hasattr(x0, "dtype") else parameters
    dtypes = [t.dtype.to_real() for t in typed if t.is_floating_point() or t.is_complex()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the model and x0 must be float32 or float64, got {dtype}")
    devices = {t.device for t in (*parameters, start) if t.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(f"the model and x0 are on different devices: {sorted(map(str, devices))}")
    start = as_real(start).to(devices.pop() if devices else "cpu", dtype, copy=True)
    if not start.isfinite().all():
        raise ValueError("x0 must be finite")
    return start, layout


def _plain_array(x0: Any) -> Tensor:
    """Plain numbers keep all their digits."""
    wide = torch.complex128 if torch.as_tensor(x0).is_complex() else torch.float64
    return torch.as_tensor(x0, dtype=wide)


def _layout_of(start: Tensor, sde: object) -> Layout:
    ours, given = isinstance(sde, AdditiveNoise), tuple(start.shape)
    shape = getattr(sde, "shape", None) if ours else None
    if shape is None and (start.ndim not in (1, 2) or start.numel() == 0):
        raise ValueError(
            f"x0 must have shape (d,) or (n, d), got {given}; for a state with more axes, give the "
            "model a shape"
        )
    if shape is not None and (shape not in (given, given[1:]) or start.numel() == 0):
        raise ValueError(f"x0 must have shape {shape} or (n, *{shape}), got {given}")
    if start.is_complex() and not ours:
        raise TypeError("a complex state needs a torchsens.SDE or Map")
    layout = Layout(shape or given[-1:], start.is_complex())
    if layout.size > limits.STATE_SIZE:
        raise ValueError(
            f"the state has {layout.size:,} numbers, and the limit is {limits.STATE_SIZE:,}; use a "
            "coarser grid"
        )
    return layout
