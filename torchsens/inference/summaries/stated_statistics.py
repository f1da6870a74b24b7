"""Data that are values of the user's statistics: plain ones, or what `measure` gave."""

import bisect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import DivergenceError, positive, warn
from torchsens.inference.measurement.cells import CellErrors, Cells, in_rows, parts_of
from torchsens.inference.measurement.covariance import spread_with_memory
from torchsens.inference.records.masks import restored
from torchsens.inference.simulation.instrument import Instrument
from torchsens.inference.simulation.simulator import Trial
from torchsens.inference.summaries.data import Data, Protocol
from torchsens.inference.summaries.excess_scatter import excess
from torchsens.inference.summaries.plain_values import read_error, read_values
from torchsens.inference.summaries.statistics_of_rows import StatisticsOfRows, Windowing
from torchsens.model import Problem
from torchsens.model.observables.reduction import Reduction
from torchsens.model.observables.validation import check_constant, check_room
from torchsens.programs.lag_cycle import common_spacing
from torchsens.results.estimate import Estimate
from torchsens.sampling.simulation import Simulation

_MEMORIES_PER_PATH = 24  # autocorrelation times in a path whose mean stands for the long run
_COMPARED_RECORDS = 8  # simulated records, with whose estimated errors the data's are compared
_LEAST_SHARE = 1e-4  # of a record's own covariance, for a model that is at rest


def read_stated(
    instrument: Instrument, x0: Any, data: Any, error: Any, duration: float | None, fits_start: bool
) -> Data:
    """The `Data` for plain values with an error or a duration, or for a result of `measure`."""
    problem = instrument.problem
    if error is not None and duration is not None:
        raise ValueError("give the data either an error or a duration")
    if duration is not None and not problem.model.averaged:
        raise ValueError("a duration is for a long-time average; give an error")
    if fits_start and problem.model.averaged:
        raise ValueError("a long-time average forgets x0, so wrt must be without it")
    if error is not None or duration is not None:
        return PlainValues(
            instrument, Trial(torch.zeros(0), x0, start_is_fitted=fits_start), data, error, duration
        )
    if not (isinstance(data, Estimate) and "windows" in data.settings):
        raise ValueError(
            "plain data need an `error`, or the `duration` of their record; a Record, or what "
            "`measure` returns, needs neither"
        )
    if not problem.model.averaged:
        raise ValueError("`measure` gives long-time averages; leave out T, or give an error")
    if not data.converged:
        warn(f"the data came with a warning: {data.warnings[0]}")
    return Measured(instrument, data)


class _OfStatistics(Data):
    def __init__(self, instrument: Instrument, data: Any) -> None:
        self.reduction = reduction = Reduction(instrument.observables, instrument.examples, 0.0)
        _check_fits_model(instrument.problem, reduction, instrument.wrt.places)
        self.sections, self.columns = reduction.sections, instrument.columns
        self.labels = [reduction.label(row) or "the value" for row in range(reduction.size)]
        self.observed, self.order = read_values("data", data, self.sections)


def _check_fits_model(problem: Problem, reduction: Reduction, fitted: tuple[int, ...]) -> None:
    stating = problem.with_findings(named=reduction)
    check_constant(stating, fitted)
    check_room(stating, [problem.model.T])
    for lag in reduction.lags:
        problem.timeline.check_whole("each of lags", lag)


class PlainValues(_OfStatistics):
    """Values of statistics, with their error or the duration of the record that they came from."""

    def __init__(
        self, instrument: Instrument, trial: Trial, data: Any, error: Any, duration: float | None
    ) -> None:
        super().__init__(instrument, data)
        self.trial = trial
        self.duration = None if duration is None else positive("duration", duration)
        self.covariance = None if error is None else read_error(error, self.sections)

    @property
    def identity(self) -> list[Any]:
        return [*super().identity, self.duration]

    def protocol(self, plan: Simulation) -> Protocol:
        if plan.problem.model.averaged:
            return self._long_run_protocol(plan)
        T, terms = plan.problem.model.T, self.reduction.terms
        wanted = [[max(0.0, T - term.lags[-1] + lag) for lag in term.lags] for term in terms]
        times, windowings = sorted({time for term_times in wanted for time in term_times}), []
        for term, columns, term_times in zip(terms, self.reduction.columns, wanted):
            rows, present = list(map(times.index, term_times)), torch.ones(len(times), 1).bool()
            starts, lags = torch.arange(len(times)) == rows[0], [row - rows[0] for row in rows]
            windowings.append(Windowing(term, columns, lags, starts, present))
        trial = self.trial._replace(times=_tensor(times))
        return Protocol([trial], StatisticsOfRows(windowings))

    def _long_run_protocol(self, plan: Simulation) -> Protocol:
        """A window begins at each multiple of a spacing, and has a row for each of its lags."""
        timeline, reduction = plan.problem.timeline, self.reduction
        spacing = self._spacing(plan)
        length = self.duration or timeline.whole(_MEMORIES_PER_PATH * plan.memory) + reduction.span
        # Each lag is some whole spacings, and one of a few offsets.
        places = {lag: divmod(round(lag / spacing, 4), 1) for lag in reduction.lags}
        offsets = sorted({round(offset, 4) for _, offset in places.values()})
        cycles = max(round(length / spacing), int(places[reduction.span][0]) + 2)
        times = spacing * (torch.arange(cycles)[:, None] + _tensor(offsets)).flatten()
        starts, present = torch.arange(len(times)) % len(offsets) == 0, torch.ones(len(times), 1)

        def row_of(lag: float) -> int:
            whole, offset = places[lag]
            return int(whole) * len(offsets) + bisect.bisect_left(offsets, round(offset, 4))

        windowings = [
            Windowing(term, columns, list(map(row_of, term.lags)), starts, present.bool())
            for term, columns in zip(reduction.terms, reduction.columns)
        ]
        return Protocol([Trial(times, has_phase=False)], StatisticsOfRows(windowings))

    def _spacing(self, plan: Simulation) -> float:
        """The time between windows: nearly continuous, yet cheap beside the steps.

        The lags fall on its multiples, if they have a common spacing.
        """
        step, dt = plan.stepper.step, plan.problem.dt
        wanted = max(step, min(plan.memory / 8, step * (2 + self.columns / 4)))
        if dt:
            return dt if self.duration else dt * round(wanted / dt)
        common = common_spacing(self.reduction.lags, step) if self.reduction.span else 0.0
        return common / math.ceil(common / wanted) if common else wanted


def _tensor(numbers: list[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64)


class Measured(_OfStatistics):
    """A result of `measure`, which keeps its record's length, spacing, gaps and errors."""

    def __init__(self, instrument: Instrument, data: Estimate) -> None:
        super().__init__(instrument, data)
        assert data.value_covariance is not None
        self.dt, self.freedom = data.settings["dt"], data.settings["degrees_of_freedom"]
        instrument.problem.timeline.check_whole("the record's dt", self.dt)
        self.recorded = data.value_covariance.double().cpu()[self.order][:, self.order]
        self.knows_its_errors = data.converged and bool(self.recorded.isfinite().all())
        self.may_have_noise = len(instrument.observables.functions) == 1
        windows, self.windowings = restored(data.settings["windows"]), []
        reduction = self.reduction
        for term, columns, entries in zip(reduction.terms, reduction.columns, reduction.results):
            by_column = [windows[n] for n in self.order[entries].tolist()]
            by_column = by_column[: term.width if term.form.columns == 1 else 1]
            present = torch.stack([of_column.present for of_column in by_column], 1)
            present = present[:, :1] if (present == present[:, :1]).all() else present
            starts = torch.arange(len(present)) % by_column[0].hop == 0
            self.windowings.append(
                Windowing(term, columns, in_rows(term, self.dt), starts, present)
            )
        self.rows = len(windows[0].present)

    def protocol(self, plan: Simulation) -> Protocol:
        trial = Trial(self.dt * torch.arange(self.rows).double(), has_phase=False)
        return Protocol([trial], StatisticsOfRows(self.windowings), None, torch.ones(1, 1).bool())

    def floored(self, scatter: Tensor) -> Tensor:
        least = _LEAST_SHARE * self.recorded.nan_to_num(0, 0, 0)
        is_below = scatter.diagonal() < least.diagonal()
        return scatter + least * torch.outer(is_below, is_below)

    def excess(self, scatter: Tensor, simulate: Callable[[int], Tensor]) -> Tensor | None:
        """Compare the record's estimate of its errors with the same estimate on simulated records.

        The estimate has biases, which then cancel.
        """
        if not self.knows_its_errors or excess(self.recorded, [scatter], self.freedom) is None:
            return None
        estimates = [
            estimate
            for estimate in map(self._errors_of, simulate(_COMPARED_RECORDS))
            if estimate is not None
        ]
        return excess(self.recorded, estimates, self.freedom) if estimates else None

    def _errors_of(self, record: Tensor) -> Tensor | None:
        """The covariance that `measure` would estimate from this record; None if not finite."""
        cells = Cells.of([self.rows], record.device)
        by_term = []
        try:
            for term, columns, _, _, present in self.windowings:
                values = record[:, columns].double().where(present.to(record.device), torch.nan)
                by_term.append(parts_of(term, values, self.dt, cells, []))
        except DivergenceError:
            return None
        parts = CellErrors(*(torch.cat(field, -1) for field in zip(*by_term)))
        covariance = spread_with_memory(parts, cells)[0].covariance.cpu()
        return covariance if covariance.isfinite().all() else None
