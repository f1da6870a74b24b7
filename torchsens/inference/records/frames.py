"""Split a pandas table into the values, times, conditions and noise of each record."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchsens.inference.records.rows import is_pandas, read_numbers
from torchsens.inference.records.timestamps import as_times, counted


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
    noise: Any,
    origin: Any,
    *,
    apart: bool,
) -> Iterator[Group]:
    """One group for each record. The arguments are those of `Record.from_pandas`.

    If `apart`, and there is no `origin`, each group counts its dates from its own first one.
    """
    import pandas as pd

    if not is_pandas(data):
        raise TypeError(f"data must be a pandas Series or DataFrame, got {type(data).__name__}")
    given = [given] if isinstance(given, str) else given
    conditions = dict(given) if isinstance(given, Mapping) else {name: name for name in given}
    keys = [] if by is None else by if isinstance(by, list) else [by]
    column = noise if isinstance(noise, str) else None
    named = [name for name in (time, column, *keys, *conditions.values()) if name is not None]
    table = pd.DataFrame(data)
    levels = [name for name in table.index.names if name in named and name not in table.columns]
    table = table.reset_index(levels) if levels else table
    if missing := [name for name in named if name not in table.columns]:
        raise ValueError(f"data has no column {missing[0]!r}; it has {list(table.columns)}")
    stamps = as_times(table.index if time is None else pd.Index(table[time]), "data")
    if stamps is None:
        raise ValueError("the index of data holds no times; name their column with time=")
    times = counted(stamps, unit, origin, "data")
    error_bars = _error_bars(
        table[column].to_numpy() if column else noise, data, table.drop(columns=named)
    )
    table = table.reset_index(drop=True).iloc[times.argsort(kind="stable")]
    restarts = apart and origin is None and stamps.dtype.kind == "M"
    groups = table.groupby(keys, dropna=False, observed=True) if keys else [((), table)]
    for _, rows in groups:
        if varying := [name for name in conditions.values() if rows[name].nunique(False) > 1]:
            raise ValueError(f"the column {varying[0]!r} changes within a record; add it to by")
        places = rows.index.to_numpy()
        yield Group(
            rows.drop(columns=named),
            times[places] - times[places[0]] * restarts,
            {name: rows[column].iloc[0] for name, column in conditions.items()},
            None if error_bars is None else error_bars[places.tolist()],
        )


def _error_bars(noise: Any, data: Any, values: Any) -> Any:
    """The noise as (rows, columns), in the table's order.

    None if it depends neither on pandas labels nor on the row, so that `Record` can take it as is.
    """
    if noise is None:
        return None
    if is_pandas(noise) and noise.ndim == 1 and set(noise.index) == set(values.columns):
        noise = np.tile(noise[values.columns].to_numpy(), (len(values), 1))
    elif is_pandas(noise) and not noise.index.equals(data.index):
        noise = noise.reindex(data.index)
    bars = read_numbers(noise, "noise").cpu()
    if bars.shape[:1] != values.shape[:1]:
        return None
    return bars.reshape(len(values), -1).expand(values.shape)
