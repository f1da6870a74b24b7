"""Split a pandas table into the parts of its records."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torchsens.records.rows import is_pandas
from torchsens.records.stamps import as_times, counted


class Group(NamedTuple):
    values: Any
    times: Any
    given: dict[str, Any]
    noise: Any


def split_table(
    data: Any,
    unit: Any,
    time: Any,
    by: Any,
    given: Sequence[str] | Mapping[str, Any],
    noise: str | None,
    origin: Any,
    *,
    apart: bool,
) -> Iterator[Group]:
    """The arguments are those of `Record.from_pandas`. If `apart`, each has its own first date."""
    import pandas as pd

    if not is_pandas(data):
        raise TypeError(f"data must be a pandas Series or DataFrame, got {type(data).__name__}")
    given = [given] if isinstance(given, str) else given
    conditions = dict(given) if isinstance(given, Mapping) else {name: name for name in given}
    keys = [] if by is None else by if isinstance(by, list) else [by]
    named = [name for name in (time, noise, *keys, *conditions.values()) if name is not None]
    table = pd.DataFrame(data)
    levels = [name for name in table.index.names if name in named and name not in table.columns]
    table = table.reset_index(levels) if levels else table
    if missing := [name for name in named if name not in table.columns]:
        raise ValueError(f"data has no column {missing[0]!r}; it has {list(table.columns)}")
    stamps = as_times(table.index if time is None else pd.Index(table[time]), "data")
    if stamps is None:
        raise ValueError("the index of data holds no times; name their column with time=")
    table = table.set_axis(counted(stamps, unit, origin, "data")).sort_index(kind="stable")
    restarts = apart and origin is None and stamps.dtype.kind == "M"
    groups = table.groupby(keys, dropna=False, observed=True) if keys else [((), table)]
    for _, rows in groups:
        if varying := [name for name in conditions.values() if rows[name].nunique(False) > 1]:
            raise ValueError(f"the column {varying[0]!r} changes within a record; add it to by")
        times = rows.index.to_numpy()
        yield Group(
            rows.drop(columns=named),
            times - times[0] * restarts,
            {name: rows[column].iloc[0] for name, column in conditions.items()},
            None if noise is None else rows[[noise] * (rows.shape[1] - len(set(named)))],
        )
