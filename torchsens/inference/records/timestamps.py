"""Read the times in a pandas index. All parsing is left to pandas, which is imported lazily."""

from contextlib import suppress
from typing import Any

import numpy as np

from torchsens.errors import warn
from torchsens.process.warning_filters import ignoring_warnings

_JITTER = 0.12  # of the spacing, by which a stamp may stray. Calendar months stray by 0.1.
_SPACING_RTOL = 0.01  # the relative difference within which two spacings are equal


def as_times(index: Any, what: str) -> Any:
    """The index as numbers, dates or durations. None if its labels are not times at all."""
    import pandas as pd

    if index.nlevels > 1:
        raise ValueError(f"{what} has an index of several levels; give one series, indexed by time")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype.kind not in "iufmM":
        index = _parsed(pd.Index(list(index)), what)
    # Nanoseconds overflow after 292 years.
    spans_years = isinstance(index, pd.DatetimeIndex) and index.year.max() > index.year.min()
    return index.as_unit("us") if spans_years else index


def _parsed(index: Any, what: str) -> Any:
    import pandas as pd

    if index.dtype.kind in "iufmM":
        return index
    if index.inferred_type == "time":
        return pd.to_timedelta(index.astype(str))
    dates = pd.to_datetime(index, format="ISO8601", errors="coerce")
    if not dates.hasnans:
        return dates
    if any(character.isdigit() for character in str(index[0])) and pd.notna(
        pd.to_datetime(index[0], format="mixed", errors="coerce")
    ):
        raise ValueError(
            f"the dates of {what} are still text, such as {index[0]!r}; parse them with "
            "pandas.to_datetime, and sort them again"
        )
    return None


def counted(times: Any, unit: Any, origin: Any, what: str) -> np.ndarray:
    """The number of `unit`s from the `origin` to each of the `times`. Numbers stay as they are."""
    import pandas as pd

    if times.hasnans:
        raise ValueError(f"some times of {what} are missing; drop those rows")
    if times.dtype.kind in "iuf":
        if unit is not None:
            raise ValueError(f"unit is for dates, and the times of {what} are numbers")
        return times.to_numpy(float) - (origin or 0)
    is_dated = times.dtype.kind == "M"
    origin = (pd.Timestamp(origin, tz=times.tz) if isinstance(origin, str) else origin) or (
        times.min() if is_dated else pd.Timedelta(0)
    )
    unit = unit or _frequency(times.sort_values() if times.freq else times.unique().sort_values())
    if unit is None:
        raise ValueError(f'the dates of {what} have no frequency; give a unit, such as "1D"')
    if (length := _fixed_length(unit)) is None:
        if not is_dated:
            raise ValueError(
                f"the times of {what} are durations, so unit must be of a fixed length"
            )
        places = pd.date_range(origin, times.max(), freq=unit).get_indexer(times)
        if (places < 0).any():
            raise ValueError(f"some dates of {what} do not fall on the unit {unit!r}")
        return places.astype(float)
    if is_dated and times.tz and (times == times.normalize()).all():  # days, of whatever length
        times, origin = times.tz_localize(None), origin.tz_localize(None)
    return np.asarray((times - origin).total_seconds()) / length.total_seconds()


def _fixed_length(unit: Any) -> Any:
    """The unit as a `Timedelta`. None for a calendar unit, such as a month or a business day."""
    import pandas as pd

    if isinstance(unit, str):
        with suppress(ValueError):  # first, as a Timedelta would take "MS" for milliseconds
            unit = pd.tseries.frequencies.to_offset(unit)
    if not isinstance(unit, pd.offsets.BaseOffset):
        return pd.Timedelta(unit)
    if isinstance(unit, pd.offsets.Week):
        return pd.Timedelta(weeks=unit.n)
    return pd.Timedelta(unit.nanos) if isinstance(unit, pd.offsets.Tick | pd.offsets.Day) else None


def _frequency(times: Any) -> Any:
    import pandas as pd

    # pandas is changing what type it infers, and warns of that; both kinds serve here.
    with ignoring_warnings():
        return times.freq or (pd.infer_freq(times) if len(times) > 2 else None)


def check_even(index: Any, dt: float, what: str) -> float | None:
    """Refuse uneven time stamps, and return their spacing. None if there are no stamps.

    For dates it is in seconds, and is not compared with `dt`, as the model's unit is unknown.
    """
    times = as_times(index, what)
    if times is None or len(times) < 2:
        return None
    is_numeric = times.dtype.kind in "iuf"
    elapsed = times - times[0]
    stamps = elapsed.to_numpy(float) if is_numeric else np.asarray(elapsed.total_seconds())
    spacing = stamps[-1] / (len(stamps) - 1)
    even = spacing > 0 and np.abs(stamps / spacing - np.arange(len(stamps))).max() <= _JITTER
    if not (even or (spacing > 0 and not is_numeric and _frequency(times))):
        raise ValueError(
            f"the time stamps of {what} are uneven or out of order; put it on an even grid, with "
            "NaN where a row is missing, as `reindex` and `asfreq` do, or use Record.from_pandas"
        )
    if times.dtype.kind == "f" and abs(spacing / dt - 1) > _SPACING_RTOL:
        warn(
            f"the time stamps of {what} are {spacing:g} apart, and dt is {dt:g}, which is what "
            "counts; if they are in other units, give its plain values"
        )
    return spacing


def check_alike(spacings: dict[str, float | None]) -> None:
    """Refuse records whose time stamps have different spacings."""
    known = {name: spacing for name, spacing in spacings.items() if spacing}
    if known and max(known.values()) > (1 + 5 * _SPACING_RTOL) * min(known.values()):
        finest, coarsest = min(known, key=known.__getitem__), max(known, key=known.__getitem__)
        raise ValueError(
            f"the records {finest!r} and {coarsest!r} are spaced unlike, and one dt serves both; "
            "put them on one grid with `reindex`"
        )
