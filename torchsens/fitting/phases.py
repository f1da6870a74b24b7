"""Whether a record's rows average the model's seasons, and its gaps could favour one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.errors import warn
from torchsens.fitting.data import Record
from torchsens.fitting.descent import Descent
from torchsens.fitting.misfit import root_of
from torchsens.fitting.trials import Trials
from torchsens.problem import NOTHING
from torchsens.problem.term import linearised
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.moments import Moments
from torchsens.sampling.sampler import Sampler

_GRID, _OFFSETS = 128, 8  # phases at which the model is read, in a period and between two rows
_FINE = 128  # rows in a period, past which no season is taken to fall between them
_NYQUIST = 0.501  # turns from row to row that the rows still follow, with room for rounding
_PATHS, _NUMBERS = 256, 2**22  # in the first batch; and the most readings in any
_RECORDS = 64  # records' worth of paths at most, which leave an eighth of the data's error
_SURE, _HARMLESS = 4, 1.0  # errors of the simulation; and of the data or of a parameter


class _Seen(NamedTuple):
    """Over the paths so far, by phase."""

    seasons: Moments  # (grid, k): the statistics, less their means over the period
    aliased: Moments  # (grid, scales): what the record would gain, if its first row fell there


class _Harms(NamedTuple):
    """Whether each could move the fit by more than is harmless."""

    rows: bool
    gaps: bool


def sees_all_phases(descent: Descent, key: int) -> bool:
    """Warns if the fit depends on where in the period the rows fall, which is not known."""
    trials = descent.trials
    record, problem, period = trials.data.record, trials.problem, trials.problem.timeline.period
    if not (period and record):
        return True
    rows = max(1, round(period / record.dt))
    grid = rows * max(_OFFSETS, math.ceil(_GRID / rows)) if rows <= _FINE else _GRID
    grid = round(period / problem.dt) if problem.dt else grid
    passed = _passed_by_rows(record, period, grid) * (rows <= _FINE)
    if not (passed.any() or record.has_gaps):
        return True
    scales = _scales(descent)
    lost = (1 / record.whole - 1)[:, None] * scales.abs()
    for seen in _ever_surer(trials, record, grid, passed, scales, key):
        least, likely, most = (_harms(seen, lost, errors) for errors in (-_SURE, 0, _SURE))
        if least == most:
            break
    if likely.gaps:
        warn(
            "the record has gaps, so it may not see all phases of the period alike. If so, the fit "
            "is off by more than its errors. Fill the gaps, or cut out whole periods"
        )
    if least.rows:
        warn(
            f"the record's rows fall on few phases of the period, {period / record.dt:.6g} in "
            "each, and the model's statistics depend on which. So the fit may be off by more than "
            "its errors; record more finely"
        )
    return not (least.rows or likely.gaps)


def _scales(descent: Descent) -> Tensor:
    """(k, k + entries): a change of each statistic, in errors of the data and of the parameters."""
    own = torch.diag(1 / root_of(descent.trials.data, descent.value).norm(dim=0))
    if linear := descent.linear:
        moves = linear.moved_by(descent.weights.T / descent.temper**0.5) @ linear.axes.T
        own = torch.cat([own, moves / linear.widths], 1)
    return own.nan_to_num(0, 0, 0)


def _harms(seen: _Seen, lost: Tensor, errors: float) -> _Harms:
    """With what was seen taken as larger by so many of its `errors`."""
    seasons, aliased = ((own.mean.abs() + errors * own.stderr).clamp(min=0) for own in seen)
    # At worst, all that is missing is of the most unusual phase.
    return _Harms(*(bool((own > _HARMLESS).any()) for own in (aliased, seasons.amax(0) @ lost)))


def _passed_by_rows(record: Record, period: float, grid: int) -> Tensor:
    """Each harmonic's mean over the record's rows, for those that are too fast for the rows."""
    turns = torch.arange(grid // 2 + 1, dtype=torch.float64, device="cpu") * record.dt / period
    left = turns - turns.round()
    mean = torch.sinc(record.rows * left) / torch.sinc(left)
    return mean * torch.exp(1j * math.pi * (record.rows - 1) * left) * (turns > _NYQUIST)


def _ever_surer(
    trials: Trials, record: Record, grid: int, passed: Tensor, scales: Tensor, key: int
) -> Iterator[_Seen]:
    """After each batch of paths, which go through one period."""
    problem, period = trials.problem, trials.problem.timeline.period
    first = period * math.ceil(trials.span / period + 0.01)
    readout = AtTimes(problem, [first + period * n / grid for n in range(grid)])
    sampler = Sampler(replace(trials.simulation, readout=readout), NOTHING)
    width = max(problem.found.averaged, scales.shape[1])
    largest = min(sampler.batch(), max(32, _NUMBERS // (grid * width)))
    size = min(problem.pilot_paths(_PATHS), largest)
    most, seen = max(problem.pilot_paths(_PATHS), _RECORDS * record.rows * record.dt / period), None
    done = 0
    while done < most:
        raw = sampler.samples(Paths(key, done, size))["value"].double().cpu()
        changes = (raw - raw.mean(1, keepdim=True)).flatten(0, 1)
        seasons = linearised(trials.then, raw.mean((0, 1)), changes)[1].unflatten(0, (size, grid))
        waves = torch.fft.rfft(seasons @ scales, dim=1) * passed[:, None]
        new = _Seen(Moments.of(seasons), Moments.of(torch.fft.irfft(waves, grid, dim=1)))
        seen = _Seen(seen.seasons + new.seasons, seen.aliased + new.aliased) if seen else new
        done += size
        size = min(4 * size, largest)
        yield seen
