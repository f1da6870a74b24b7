"""Read the user's numbers as a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_NARROWED: dict[Any, Any] = {np.longdouble: float, np.object_: float, np.clongdouble: complex}


def as_tensor(value: Any, **options: Any) -> Tensor:
    """`torch.as_tensor` for arrays of any layout and library. A masked entry becomes NaN."""
    return torch.as_tensor(_native(value), **options)


def _native(value: Any) -> Any:
    """A form that torch reads correctly.

    Torch takes no negative strides, foreign byte order or long double, and ignores a mask.
    """
    if isinstance(value, list | tuple):
        return list(map(_native, value))
    readable = isinstance(value, Tensor | np.generic) or hasattr(value, "__cuda_array_interface__")
    if readable or not hasattr(value, "__array__"):
        return value
    array: np.ndarray = np.ma.asarray(value)
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
    return np.array(array, _NARROWED.get(array.dtype.type, array.dtype.type), order="C")
