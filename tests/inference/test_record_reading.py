"""Records as people have them."""

import numpy as np
import pandas as pd
import pytest
import torch

from torchsens import Record, measure

VALUES = np.arange(6.0)


@pytest.mark.parametrize(
    ("index", "unit", "times"),
    [
        (pd.bdate_range("2024-01-04", periods=6), None, range(6)),
        (pd.bdate_range("2024-01-04", periods=6), "1D", [0, 1, 4, 5, 6, 7]),
        (pd.date_range("2000", periods=6, freq="MS"), None, range(6)),
        (pd.date_range("2024-03-28", periods=6, tz="Europe/Paris"), None, range(6)),
        (pd.date_range("2024", periods=6, freq="2W"), None, range(6)),
        (pd.period_range("2000Q1", periods=6, freq="Q"), None, range(6)),
        (pd.date_range("1700", periods=6, freq="100YS"), "36524.2D", range(6)),
        (pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Paris"), "1h", range(6)),
        (pd.to_timedelta(VALUES + 1, "min"), "30s", 2 * VALUES + 2),
        ([f"2024-01-{day:02}" for day in (1, 2, 3, 5, 8, 13)], "1D", [0, 1, 2, 4, 7, 12]),
        (pd.to_timedelta(VALUES, "h"), "h", VALUES),
        (VALUES**2, None, VALUES**2),
    ],
)
def test_times_come_from_the_index_in_any_order(index, unit, times):
    series = pd.Series(VALUES, index)
    for given in (series, series[::-1], series.rename_axis("t").reset_index()):
        record = Record.from_pandas(given, unit=unit, time="t" if given.ndim == 2 else None)
        assert record.times.tolist() == pytest.approx(list(times), abs=1e-4)
        assert record.values[:, 0].tolist() == VALUES.tolist()


def test_a_long_table_gives_a_record_for_each_group():
    table = pd.DataFrame(
        {
            "well": list("abab"),
            "dose": [1, 2, 1, 2],
            "t": [3, 1, 1, 2],
            "y": [1, 2, 3, 4],
            "sd": 0.5,
        }
    )
    a, b = Record.from_pandas(table, time="t", by="well", given=["dose"], noise="sd", x0=[0.0])
    assert (a.times.tolist(), a.values[:, 0].tolist(), a.given) == ([1, 3], [3, 1], {"dose": 1})
    assert (b.given, b.x0, b.noise.tolist()) == ({"dose": 2}, [0.0], [[0.5], [0.5]])
    with pytest.raises(ValueError, match="'dose' changes within a record"):
        Record.from_pandas(table.drop(columns="well"), time="t", given=["dose"])


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        [1, None, 3],
        torch.tensor([1, torch.nan, 3], requires_grad=True),
    ],
)
def test_every_kind_of_missing_value_is_a_gap(values):
    assert Record(values, 1).values.nan_to_num(0)[:, 0].tolist() == [1, 0, 3]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Record(VALUES, VALUES[::-1]), "increasing order"),
        (lambda: Record(VALUES, VALUES[1:]), "a row for each time"),
        (lambda: Record(np.ones((2, 10_000)), 1), "the limit is"),
        (lambda: Record(VALUES, 1, noise=-1), "zero or more"),
        (lambda: Record(pd.Series(VALUES, VALUES**2), 1), "uneven"),
        (lambda: Record.from_pandas(pd.Series([1, 2], ["13/1/2024", "2/2/2024"])), "still text"),
        (lambda: Record.from_pandas(pd.Series([1, 2], ["a", "b"])), "holds no times"),
    ],
)
def test_a_refusal_names_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_measure_refuses_records_of_unlike_spacing():
    daily, hourly = (pd.Series(VALUES, pd.date_range("2024", periods=6, freq=f)) for f in "Dh")
    with pytest.raises(ValueError, match="spaced unlike"):
        measure({"a": lambda x: x, "b": lambda x: x}, {"a": daily, "b": hourly}, 1)


def test_error_bars_stay_with_their_rows():
    table = pd.DataFrame({"y": [1.0, 2.0, 3.0], "sd": [0.1, 0.2, 0.3]}, [9.0, 5.0, 1.0])
    for noise in (table.sd, table.sd[::-1], table.sd.to_numpy()):
        assert Record.from_pandas(table.y, noise=noise).noise[:, 0].tolist() == [0.3, 0.2, 0.1]
    by_column = Record.from_pandas(table, noise=pd.Series({"sd": 2.0, "y": 1.0}))
    assert by_column.noise.tolist() == [[1, 2]] * 3
