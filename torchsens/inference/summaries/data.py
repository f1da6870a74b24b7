"""`Data`, which is what a fit needs of any kind of data; and `Recorded`, its form for records."""

import abc
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.inference.records.record import Record
from torchsens.inference.records.rows import read_numbers
from torchsens.inference.simulation.instrument import Instrument
from torchsens.inference.simulation.origins import Origin
from torchsens.inference.simulation.simulator import Trial
from torchsens.inference.summaries.summarisers import (
    DefaultSummary,
    Summariser,
    UsersSummary,
    stated_noise,
)
from torchsens.model import NOTHING, Problem
from torchsens.model.fingerprint import digest
from torchsens.model.observables.term import Section
from torchsens.sampling.simulation import Simulation
from torchsens.statistic import Statistic
from torchsens.utils import trees

_MAX_NOISE_LEVELS = 8  # with more columns, they are taken for one field that one instrument reads


class Protocol(NamedTuple):
    """How to make data sets like the user's, and how to summarise them."""

    trials: list[Trial]
    summariser: Summariser
    stated_noise: Tensor | None = None  # (rows, columns)
    unknown_noise: Tensor | None = None  # (rows, 1): where a fitted noise is added


class Data(abc.ABC):
    """The data of a fit. Numbers are flat, in float64 on the host."""

    observed: Tensor  # (k,): the summary of the user's data
    sections: list[Section]
    labels: list[str]
    # If the data come with their covariance, simulations only find the mean, and may be pooled.
    covariance: Tensor | None = None
    is_of_shape: Tensor | None = None  # (k,); None unless the summary is the default one
    may_have_noise = False  # whether the instrument may have a noise that is not stated
    noises = 1  # the number of its levels: one for all columns, or one for each
    records: Sequence[Record] = ()

    @abc.abstractmethod
    def protocol(self, plan: Simulation) -> Protocol: ...

    @property
    def conditions(self) -> list[dict[str, Any]]:
        return [record.given for record in self.records] or [{}]

    @property
    def identity(self) -> list[Any]:
        """What a checkpoint stores to recognise these data."""
        stated = [] if self.covariance is None else [self.covariance]
        return [*map(digest, [self.observed, *stated]), self.sections]

    def with_noises(self, summaries: Tensor, noises: Tensor) -> Tensor:
        """Append the fitted `noises`, where they are statistics themselves and not simulated."""
        return summaries

    def observed_given(self, mean: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor | None]:
        """`observed` and `covariance`, which may depend on the residuals of this regression."""
        return self.observed, self.covariance

    def residual_correlation_test(self, gaps: Tensor, fitted: int) -> tuple[float, float]:
        """The p-value of the correlation of neighbouring residuals, and its factor on variances."""
        return 1.0, 1.0

    def floored(self, scatter: Tensor) -> Tensor:
        """The model's `scatter`, with a little of the data's own where it has next to none."""
        return scatter

    def excess(self, scatter: Tensor, simulate: Callable[[int], Tensor]) -> Tensor | None:
        """The covariance that the data have beyond the model's `scatter`, if they can show any."""
        return None


def records_in(data: Any) -> list[Record]:
    """The records in the user's `data`; empty if it is of another kind."""
    listed = list(data) if isinstance(data, list | tuple) else [data]
    records = [item for item in listed if isinstance(item, Record)]
    if records and len(records) < len(listed):
        raise TypeError("data must be one or more of Record, or plain values, and not both")
    return records


class Recorded(Data):
    """Records, under the default summary or the user's."""

    def __init__(
        self,
        records: list[Record],
        instrument: Instrument,
        summary: Any,
        period: float | None,
        fitted_start: Any,
    ) -> None:
        """`fitted_start` is the call's x0, if that is fitted."""
        problem, self.records = instrument.problem, records
        if any(isinstance(given, Statistic) for given in instrument.observables.given.values()):
            raise TypeError(
                "with a Record, the observable is what the instrument reads; give statistics as "
                "`summary`, or fit what `measure` makes of the series"
            )
        for record in records:
            _check_record(record, problem, instrument.columns)
        self.trials = [
            Trial(r.times, r.x0, r.given, start_is_fitted=r.x0 is not None and r.x0 is fitted_start)
            for r in records
        ]
        if fitted_start is not None and not any(trial.start_is_fitted for trial in self.trials):
            raise ValueError("wrt names x0, but every record has another start of its own")
        values = torch.cat([record.values for record in records])
        if values.isnan().all():
            raise ValueError("the data has nothing but gaps")
        self._conditions_table = _conditions(records, problem)
        summariser: DefaultSummary | UsersSummary
        if summary is None:
            summariser = DefaultSummary(
                records, _varying_columns(self._conditions_table), period or 0.0
            )
            self.is_of_shape = summariser.is_of_shape
        else:
            summariser = UsersSummary(summary, records, problem.zero)
        self.summariser, self.labels = summariser, summariser.labels
        if len(self.labels) > limits.MEASURED:
            raise ValueError(
                f"the summary has {len(self.labels):,} entries, and the limit is "
                f"{limits.MEASURED:,}; give a shorter one"
            )
        self.observed = summariser.raw(values[None].to(problem.zero))[0].cpu()
        self.sections = [Section("summary", (len(self.labels),))]
        self.noises = instrument.columns if instrument.columns <= _MAX_NOISE_LEVELS else 1
        self.may_have_noise = any(record.noise is None for record in records)

    def protocol(self, plan: Simulation) -> Protocol:
        stated = torch.cat(list(map(stated_noise, self.records)))
        unknown = torch.cat([torch.full((len(r.times), 1), r.noise is None) for r in self.records])
        return Protocol(self.trials, self.summariser, stated if stated.any() else None, unknown)

    @property
    def identity(self) -> list[Any]:
        columns = [[r.values, r.times[:, None], stated_noise(r)] for r in self.records]
        table = torch.cat([torch.cat(of_record, 1) for of_record in columns])
        facts = [[r.noise is None, r.x0 is None, *r.given] for r in self.records]
        # A user's summary is known by its values, to few digits, as machines round differently.
        is_default = self.is_of_shape is not None
        summary = (
            self.labels if is_default else [f"{value:.2g}" for value in self.observed.tolist()]
        )
        text = hashlib.sha256(repr([summary, facts]).encode()).hexdigest()[:16]
        return [digest(table), digest(self._conditions_table), text]


def _check_record(record: Record, problem: Problem, columns: int) -> None:
    """Refuse a record with the wrong columns, or with times between a map's steps."""
    rows, width = record.values.shape
    if width != columns:
        hint = "; it may be transposed" if rows == columns else ""
        raise ValueError(
            f"a record must have a row for each time, with the observable's {columns} values, and "
            f"has {rows:,} rows of {width:,}{hint}"
        )
    if problem.dt:
        times = record.times - record.times[0] * (record.x0 is None and not problem.timeline.period)
        offsets = (times / problem.dt + 0.5).frac() - 0.5
        problem.timeline.check_whole("each of times", float(times[offsets.abs().argmax()]))


def _conditions(records: list[Record], problem: Problem) -> Tensor:
    """(records, n): each record's mean start and its given values, as one row."""
    names, rows = sorted({name for record in records for name in record.given}), []
    for record in records:
        row = [problem.zero.new_zeros(problem.size).double().cpu()]
        if record.x0 is not None:
            mean = Origin(record.x0, problem, NOTHING).points.double().mean(0).cpu()
            row[0][: len(mean)] = mean
        for name in names:
            default = problem.theta[problem.found.capture.names[name]].double().cpu().flatten()
            row.append(
                read_numbers(record.given.get(name, default), name).cpu().flatten() + 0 * default
            )
        rows.append(torch.cat(row))
    return torch.stack(rows)


def _varying_columns(table: Tensor) -> Tensor:
    """The columns that differ between records, after one of zeros so that it is never empty."""
    return torch.cat([table[:, :1] * 0, table[:, (table != table[0]).any(0)]], 1)


def is_same_start(a: Any, b: Any) -> bool:
    if a is b:
        return True
    try:
        first, second = (
            torch.cat([read_numbers(v, "x0").cpu().flatten() for v in trees.leaves(x).values()])
            for x in (a, b)
        )
        return first.shape == second.shape and first.allclose(second, rtol=1e-6, atol=0)
    except (TypeError, RuntimeError):
        return False
