"""Read the user's recorded numbers, with NaN for a gap."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_pandas(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "pandas" and hasattr(data, "loc")


def read_numbers(given: Any, what: str) -> Tensor:
    """`given` as a float64 tensor, in which a masked or missing value becomes NaN."""
    if is_pandas(given):
        kinds = given.dtypes if hasattr(given, "columns") else [given.dtype]
        if any(kind.kind in "mMc" for kind in kinds):
            raise TypeError(f"{what} must hold real numbers; make any column of times the index")
    try:
        values = _as_tensor(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{what} must hold real numbers, with no text; for dates use Record.from_pandas"
        ) from error
    if values.isinf().any():
        raise ValueError(f"{what} holds an infinite value; mark a gap by NaN")
    return values


def read_rows(series: Any, what: str) -> Tensor:
    """A series as a float64 tensor (rows, ...), with at least two rows."""
    values = read_numbers(series, what)
    if not values.ndim or len(values) < 2 or not values.numel():
        raise ValueError(f"{what} must have a row for each time, got {tuple(values.shape)}")
    return values


def _as_tensor(given: Any) -> Tensor:
    if isinstance(given, list | tuple) and given and isinstance(given[0], Tensor):
        given = torch.stack(list(given))
    if isinstance(given, Tensor):
        if given.is_complex():
            raise TypeError
        return given.detach().double()
    if is_pandas(given):
        given = np.where(given.isna(), np.nan, given.to_numpy(object)).astype(np.float64)
    array = np.ma.asarray(given)
    if array.dtype.kind not in "biufO":
        raise TypeError
    return torch.from_numpy(np.ma.filled(array.astype(np.float64), np.nan).copy())
