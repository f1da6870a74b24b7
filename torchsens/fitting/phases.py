"""Whether a record's rows average the model's seasons, and its gaps could favour one."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.errors import warn
from torchsens.fitting.data import Data
from torchsens.fitting.trials import Trials
from torchsens.problem import NOTHING
from torchsens.problem.term import linearised
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.moments import Moments
from torchsens.sampling.sampler import Sampler

_GRID, _OFFSETS = 128, 8  # phases at which the model is read, in a period and between two rows
_FINE = 128  # rows in a period, past which no season is taken to fall between them
_PATHS, _RECORDS = (
    256,
    64,
)  # at first; and the most records' worth, which leaves an eighth of an error
_SURE, _HARMLESS = 4, 1.0  # errors of the simulation; and of the data or of a parameter


class _Seen(NamedTuple):
    """Over the paths so far, by phase."""

    seasons: Moments  # (grid, k): the statistics, less their means over the period
    aliased: Moments  # (grid, scales): what the record would gain, if its first row fell there


def sees_all_phases(trials: Trials, scales: Tensor, key: int) -> bool:
    """Warns if the fit depends on where in the period the rows fall, which is not known.

    A change of the statistics, times `scales`, is in errors of the data and of the parameters.
    """
    data, problem, period = trials.data, trials.problem, trials.problem.timeline.period
    if not (period and data.rows and data.whole is not None):
        return True
    rows = max(1, round(period / data.dt))
    grid = rows * max(_OFFSETS, math.ceil(_GRID / rows)) if rows <= _FINE else _GRID
    grid = round(period / problem.dt) if problem.dt else grid
    passed = _passed_by_rows(data, period, grid) * (rows <= _FINE)
    if not (passed.any() or (data.whole < 1).any()):
        return True
    for seen in _ever_surer(trials, grid, passed, scales, key):
        size, error = seen.aliased.mean.abs(), _SURE * seen.aliased.stderr
        if (is_off := (size - error > _HARMLESS).any()) or (size + error <= _HARMLESS).all():
            break
    # At worst, all that is missing is of the most unusual phase.
    unusual = (seen.seasons.mean.abs() - _SURE * seen.seasons.stderr).amax(0).clamp(min=0)
    if ((1 / data.whole - 1) * unusual @ scales.abs() > _HARMLESS).any():
        warn(
            "the record has gaps, so it may not see all phases of the period alike. If so, the fit "
            "is off by more than its errors. Fill the gaps, or cut out whole periods"
        )
    if is_off:
        warn(
            f"the record's rows fall on few phases of the period, {period / data.dt:.6g} in each, "
            "and the model's statistics depend on which. So the fit may be off by more than its "
            "errors; record more finely"
        )
    return not is_off


def _passed_by_rows(data: Data, period: float, grid: int) -> Tensor:
    """Each harmonic's mean over the record's rows, for those that are too fast for the rows."""
    turns = torch.arange(grid // 2 + 1, dtype=torch.float64, device="cpu") * data.dt / period
    left = turns - turns.round()
    mean = torch.sinc(data.rows * left) / torch.sinc(left)
    return mean * torch.exp(1j * math.pi * (data.rows - 1) * left) * (turns > 0.501)


def _ever_surer(
    trials: Trials, grid: int, passed: Tensor, scales: Tensor, key: int
) -> Iterator[_Seen]:
    """After each batch of paths, which go through one period."""
    data, problem, period = trials.data, trials.problem, trials.problem.timeline.period
    first = period * math.ceil(trials.span / period + 0.01)
    readout = AtTimes(problem, [first + period * n / grid for n in range(grid)])
    sampler = Sampler(replace(trials.simulation, readout=readout), NOTHING)
    size = min(problem.pilot_paths(_PATHS), sampler.batch())
    most, seen = max(problem.pilot_paths(_PATHS), _RECORDS * data.rows * data.dt / period), None
    done = 0
    while done < most:
        raw = sampler.samples(Paths(key, done, size))["value"].double().cpu()
        changes = (raw - raw.mean(1, keepdim=True)).flatten(0, 1)
        seasons = linearised(trials.then, raw.mean((0, 1)), changes)[1].unflatten(0, (size, grid))
        waves = torch.fft.rfft(seasons @ scales, dim=1) * passed[:, None]
        new = _Seen(Moments.of(seasons), Moments.of(torch.fft.irfft(waves, grid, dim=1)))
        seen = _Seen(seen.seasons + new.seasons, seen.aliased + new.aliased) if seen else new
        done += size
        size = min(4 * size, sampler.batch())
        yield seen
