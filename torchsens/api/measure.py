"""A statistic of a recorded series."""

import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import keeping_warnings, positive, warn
from torchsens.inference.measurement.cells import CellErrors, Cells, parts_of
from torchsens.inference.measurement.cosines import RecordCovariance
from torchsens.inference.measurement.covariance import spread_with_memory
from torchsens.inference.measurement.long_memory import Memory
from torchsens.inference.measurement.rare_events import with_rare_events
from torchsens.inference.records.masks import Windows, stored
from torchsens.inference.records.rows import is_pandas, read_rows
from torchsens.inference.records.timestamps import check_alike, check_even
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.observables.term import Term
from torchsens.model.smoothness.statistic_regularity import traits_of
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.isolation import plain_torch
from torchsens.statistic import Form, Observed, Statistic, named

_TRIAL_ROWS = 64  # rows on which a statistic's functions are tried


@graph_break
def measure(observable: Observed, series: Any, dt: float) -> Estimate:
    """The statistic from a record of a stationary process, with errors that allow for its memory.

    The result is in float64. Its `value_covariance` is that of all the entries, taken flat.

    Args:
        observable: a `Statistic`, a plain observable for its mean, or a dict of those.
        series: the observable's values, not the states, with a row for each time and NaN for a
            gap: a tensor, an array or a pandas object. For a dict, one record for all, or a dict
            of records that begin at the same time.
        dt: the time between rows, in the model's units.
    """
    began, warnings = time.monotonic(), list[str]()
    with keeping_warnings(warnings), plain_torch():
        given, dt = named(observable), positive("dt", dt)
        records = _records(list(given), series, dt)
        if not isinstance(series, Mapping):
            _check_shared(given)
        rows, device = max(map(len, records)), records[0].device
        records = [record.to(device) for record in records]
        for statistic, record in zip(given.values(), records):
            _check_size(statistic, record)
        trials = [_trial_rows(name, record) for name, record in zip(given, records)]
        terms = [Term(*item, trial) for item, trial in zip(given.items(), trials)]
        if (size := sum(term.section.size for term in terms)) > limits.MEASURED:
            raise _too_large(size)
        jumps = [
            traits_of(term, trial.reshape(len(trial), -1)).jumps
            for term, trial in zip(terms, trials)
        ]
        cells = Cells.of(list(map(len, records)), device)
        used: list[Windows] = []
        term_parts = (
            parts_of(term, record, dt, cells, used) for term, record in zip(terms, records)
        )
        parts = CellErrors(*(torch.cat(field, -1) for field in zip(*term_parts)))
        spread, memory = spread_with_memory(parts, cells)
        _warn_if_too_short(spread, memory, terms)
        covariance = with_rare_events(parts, spread, terms, jumps)
    sections = [term.section for term in terms]
    shape = (size,) if sections[0].name else sections[0].shape
    variance = covariance.diagonal().reshape(shape)
    settings = {"call": "measure", "dt": dt, "duration": rows * dt}
    settings["windows"] = stored(used, parts.piece, rows)
    return Estimate(
        *(parts.value.reshape(shape), variance.sqrt(), variance.clone(), {}, {}, {}, {}),
        *(1, rows, not warnings, "none", time.monotonic() - began),
        settings=settings | {"degrees_of_freedom": float(f"{spread.freedom:.3g}")},
        warnings=warnings,
        sections=sections,
        value_covariance=covariance,
    )


def _warn_if_too_short(spread: RecordCovariance, memory: Memory, terms: list[Term]) -> None:
    if not spread.is_enough([term.section.size for term in terms]):
        warn(
            "the record is too short for its memory or its lags, or it drifts: it is worth "
            f"about {float(spread.samples.min()):.0f} independent samples, so its errors may "
            "be far too small. Use a longer record, or remove any trend"
        )
    elif not memory.is_bounded():
        warn(
            "the record is too short for its memory, or it drifts: its power rises toward the "
            "slowest changes as fast as that of 1/f noise or a random walk, so its errors have no "
            "bound. Remove any trend, or measure the record's differences"
        )


def _records(names: list[str], series: Any, dt: float) -> list[Tensor]:
    """The record of each named statistic, as a tensor."""
    if not isinstance(series, Mapping):
        if is_pandas(series):
            check_even(series.index, dt, "series")
        return [read_rows(series, "series")] * len(names)
    if set(series) != set(names):
        raise ValueError(
            f"a dict of records must have the names of a dict of statistics, {names}, and has "
            f"{list(series)}"
        )
    indexed = (name for name in names if is_pandas(series[name]))
    check_alike({name: check_even(series[name].index, dt, f"series[{name!r}]") for name in indexed})
    return [read_rows(series[name], f"series[{name!r}]") for name in names]


def _check_size(statistic: Any, record: Tensor) -> None:
    """Refuse a huge statistic before any function is tried, as a transposed table gives one."""
    form = statistic._form if isinstance(statistic, Statistic) else Form(columns=1)
    size = max(1, len(form.ticks)) * record[0].numel() ** max(1, form.columns)
    if size > limits.MEASURED and (form.columns or record[0].numel() > len(record)):
        raise _too_large(size)


def _too_large(size: int) -> ValueError:
    return ValueError(
        f"the statistics have {size:,} entries, and the limit for a record is "
        f"{limits.MEASURED:,}; has it a row for each time?"
    )


def _trial_rows(name: str, record: Tensor) -> Tensor:
    """Some rows from across the record, with each gap filled by another of its column's values."""
    flat = record.reshape(len(record), -1)
    counts = (~flat.isnan()).sum(0)
    if not counts.all():
        raise ValueError(f"a column of the record{name and f' of {name!r}'} has nothing but gaps")
    order = flat.isnan().byte().argsort(dim=0, stable=True)
    places = torch.arange(_TRIAL_ROWS, device=flat.device)[:, None] * counts // _TRIAL_ROWS
    return flat.gather(0, order.gather(0, places)).view(_TRIAL_ROWS, *record.shape[1:])


def _check_shared(given: dict[str, Any]) -> None:
    """Warn if statistics that share one record have different observables.

    Two copies of a lambda count as one function.
    """

    def identity(asked: Any) -> Any:
        function = asked.observable if isinstance(asked, Statistic) else asked
        if not hasattr(function, "__code__"):
            return id(function)
        code, cells = function.__code__, function.__closure__ or ()
        captured = *(function.__defaults__ or ()), *(cell.cell_contents for cell in cells)
        return code.co_code, code.co_consts, code.co_names, [*map(id, captured)]

    first, *others = map(identity, given.values())
    if any(other != first for other in others):
        warn(
            "the statistics have different observables, and one record is taken as the values of "
            "each; give a dict of records, as in {name: observable(states)}"
        )
