"""Read a record: a row for each of some evenly spaced times, with NaN for a gap."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.errors import warn

_JITTER = 0.12  # of the spacing, by which a stamp may stray. Calendar months stray by 0.1.
_SAME = 0.01  # of dt


def read_record(series: Any, dt: float, what: str) -> Tensor:
    """(rows, ...), in float64."""
    if hasattr(series, "to_numpy") and hasattr(series, "index"):  # pandas
        _check_stamps(series.index, dt, what)
        kinds = series.dtypes if hasattr(series, "columns") else [series.dtype]
        if any(kind.kind in "mMc" for kind in kinds):
            raise TypeError(f"{what} must hold real numbers; make any column of times the index")
    try:
        values = _as_tensor(series)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{what} must hold real numbers, in a row for each time") from error
    if not values.ndim or len(values) < 2 or not values.numel():
        raise ValueError(f"{what} must have a row for each time, got {tuple(values.shape)}")
    if values.isinf().any():
        raise ValueError(f"{what} holds an infinite value; mark a gap by NaN")
    return values


def _as_tensor(series: Any) -> Tensor:
    if isinstance(series, list | tuple) and series and isinstance(series[0], Tensor):
        series = torch.stack(list(series))
    if isinstance(series, Tensor):
        if series.is_complex():
            raise TypeError
        return series.detach().double()
    if hasattr(series, "to_numpy") and hasattr(series, "index"):
        series = series.astype("float64").to_numpy()
    array = np.ma.asarray(series)
    if array.dtype.kind not in "biufO":
        raise TypeError
    return torch.from_numpy(np.ma.filled(array.astype(np.float64), np.nan).copy())


def _check_stamps(index: Any, dt: float, what: str) -> None:
    """Dates have no unit of the model's, so only their evenness can be checked."""
    if index.nlevels > 1:
        raise ValueError(f"{what} has an index of several levels; give one series, indexed by time")
    stamps = _numbers_of(index)
    if stamps is None or len(stamps) < 2:
        return
    stamps = (stamps - stamps[0]).astype(np.float64)
    spacing = stamps[-1] / (len(stamps) - 1)
    if not (spacing > 0 and np.abs(stamps / spacing - np.arange(len(stamps))).max() <= _JITTER):
        raise ValueError(
            f"the time stamps of {what} are uneven or out of order; put it on an even grid, with "
            "NaN where a row is missing, as `reindex` and `asfreq` do"
        )
    if index.dtype.kind == "f" and abs(spacing / dt - 1) > _SAME:
        warn(
            f"the time stamps of {what} are {spacing:g} apart, and dt is {dt:g}, which is what "
            "counts; if they are in other units, give its plain values"
        )


def _numbers_of(index: Any) -> Any:
    if getattr(index, "asi8", None) is not None:  # dates, durations and periods
        return index.asi8
    if index.dtype.kind in "iuf":
        return index.to_numpy(np.float64 if index.dtype.kind == "f" else np.int64)
    try:  # dates as they come from a file, or as Python's own
        return np.array(list(index), dtype="datetime64").astype(np.int64)
    except (TypeError, ValueError):
        return None
