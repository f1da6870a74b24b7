"""One recorded series, with all that a fit must know to simulate others like it."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import positive
from torchsens.inference.records.frames import split_table
from torchsens.inference.records.rows import is_pandas, read_numbers
from torchsens.inference.records.timestamps import check_even


class Record:
    """What an instrument recorded, for `calibrate`.

    Args:
        values: the observable's values, with a row for each time and NaN for a gap.
        times: the spacing of the rows, of which the first is at time 0; or the time of each.
        x0: where the system started at time 0. With none, it had long been running.
        given: values of parameters or buffers that held in this record, by their names.
        noise: the deviation of the instrument's normal noise: one number, one for each column, or
            one for each value. "auto" fits one, named `noise`, if the data call for it.
    """

    def __init__(
        self,
        values: Any,
        times: Any,
        *,
        x0: Any = None,
        given: Mapping[str, Any] | None = None,
        noise: Any = "auto",
    ) -> None:
        numbers = read_numbers(values, "values").cpu()
        if not numbers.ndim or not numbers.numel():
            raise ValueError(f"values must have a row for each time, got {tuple(numbers.shape)}")
        if numbers[0].numel() > limits.MEASURED:
            raise ValueError(
                f"a row has {numbers[0].numel():,} values, and the limit is {limits.MEASURED:,}; "
                "has the record a row for each time?"
            )
        if not isinstance(given, Mapping | None):
            raise TypeError(f"given must be a dict of values by name, got {given!r}")
        self.values = numbers.reshape(len(numbers), -1)
        self.times = _read_times(times, values, len(numbers))
        self.x0, self.given = x0, dict(given or {})
        self.noise = None if _is_auto(noise) else _read_noise(noise, numbers)
        if x0 is not None and self.times[0] < 0:
            raise ValueError("a record with an x0 starts at time 0, so its times must be 0 or more")

    def __repr__(self) -> str:
        (rows, columns), first, last = self.values.shape, self.times[0], self.times[-1]
        return f"<Record of {rows:,} × {columns} values, from time {first:g} to {last:g}>"

    @staticmethod
    def from_pandas(
        data: Any,
        *,
        unit: Any = None,
        time: Any = None,
        by: Any = None,
        given: Sequence[str] | Mapping[str, Any] = (),
        x0: Any = None,
        noise: Any = "auto",
        origin: Any = None,
    ) -> Any:
        """A record of a Series or a DataFrame, or with `by` a list of one for each group.

        Args:
            data: the values, with a row for each time.
            unit: in which dates count, such as "365.25D" or "B". Default: their own frequency.
            time: the column of the times. Default: the index.
            by: the columns or levels of the index that tell records apart.
            given: the columns that hold each record's conditions, or a dict from the names of
                parameters to such columns.
            noise: as for a `Record`, or the name of a column.
            origin: the date of time 0. Default: the first, which with an `x0` is each record's own.
        """
        stated = None if _is_auto(noise) else noise
        groups = split_table(data, unit, time, by, given, stated, origin, apart=x0 is not None)
        records = [
            Record(values, times, x0=x0, given=conditions, noise=noise if bars is None else bars)
            for values, times, conditions, bars in groups
        ]
        return records if by is not None else records[0]


def _is_auto(noise: Any) -> bool:
    return isinstance(noise, str) and noise == "auto"


def _read_times(times: Any, values: Any, rows: int) -> Tensor:
    if getattr(times, "ndim", None) == 0 or not hasattr(times, "__len__"):
        spacing = positive("times", times)
        if is_pandas(values):
            check_even(values.index, spacing, "values")
        return spacing * torch.arange(rows, dtype=torch.float64, device="cpu")
    row_times = read_numbers(times, "times").cpu()
    if row_times.shape != (rows,):
        raise ValueError(
            f"values must have a row for each time, and have {rows:,} rows for times of shape "
            f"{tuple(row_times.shape)}"
        )
    if not (row_times.isfinite().all() and (row_times.diff() >= 0).all()):
        raise ValueError("times must be finite and in increasing order; sort the rows by time")
    return row_times


def _read_noise(noise: Any, values: Tensor) -> Tensor:
    """The deviations, (rows, columns). One may be missing where its value is missing."""
    deviations, flat = read_numbers(noise, "noise").cpu(), values.reshape(len(values), -1)
    if deviations.shape == values.shape[:1] != values.shape[1:]:
        deviations = deviations[:, None]
    elif deviations.shape in (values.shape, values.shape[1:]):
        deviations = deviations.reshape(-1, flat.shape[1])
    elif deviations.ndim:
        raise ValueError(
            f"noise must have shape {tuple(values.shape)}, got {tuple(deviations.shape)}"
        )
    deviations = torch.where(flat.isnan(), 0, deviations)
    if not (deviations >= 0).all():
        raise ValueError('noise must be "auto", or deviations of zero or more')
    return deviations
