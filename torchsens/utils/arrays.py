"""Read the user's numbers as a tensor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_NARROWED: dict[Any, Any] = {np.longdouble: float, np.object_: float, np.clongdouble: complex}


def as_tensor(value: Any, **options: Any) -> Tensor:
    """`torch.as_tensor` for arrays of any layout and library. A masked entry becomes NaN."""
    return torch.as_tensor(_native(value), **options)


def as_floats(name: str, value: Any, expected: str) -> Tensor:
    """A tensor of floats as it is, and anything else in float64, so that it keeps all its digits.

    If `value` holds no numbers, the message says what was `expected` of the argument `name`.
    """
    if isinstance(value, Tensor) and value.is_floating_point():
        return value
    try:
        return as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be {expected}, got {value!r}") from error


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
