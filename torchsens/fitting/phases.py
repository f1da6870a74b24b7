"""What it costs a fit that a record does not see all phases of the model's period alike.

Where in the period the record begins is not known, so each phase is taken as equally likely.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.fitting.data import Record
from torchsens.fitting.descent import Descent
from torchsens.fitting.misfit import root_of
from torchsens.fitting.trials import Trials
from torchsens.problem import NOTHING
from torchsens.problem.term import linearised
from torchsens.programs.readouts import AtTimes
from torchsens.records.masks import Windows
from torchsens.sampling.moments import Moments
from torchsens.sampling.sampler import Sampler

_GRID, _OFFSETS = 128, 8  # phases at which the model is read, in a period and between two rows
_DENSE = 1024  # phases, past which the model is read no more often than it steps
_BINS = 64  # for each of those phases, among which the record's windows are counted
_PATHS, _NUMBERS = 128, 2**22  # in the first batch; and the most readings in any
_RECORDS = 64  # records' worth of paths at most, which leave an eighth of the data's error
_NOISE = 0.25  # of an error, or of the cost if that is more: what the simulation may add to it
_EVEN = 1e-6  # of a harmonic, that is left in a mean by rounding alone
_HARMFUL = 3  # errors, past which the fit is too far from the truth to be linear in the season
_ONE_SIDED = 0.25  # of a wave or its square. A fit that keeps more may explain the season away.


class Phases(NamedTuple):
    root: Tensor  # (rows, k): of the covariance that the unknown phase adds to the data's
    harmful: bool


def phases_of(descent: Descent, key: int) -> Phases:
    trials = descent.trials
    record, period = trials.data.record, trials.problem.timeline.period
    none = Phases(trials.data.value[None][:0], harmful=False)
    if not (period and record):
        return none
    spacing = _spacing(trials, record)
    grid = math.ceil(period / spacing - _EVEN)
    passed = _passed(trials, record, grid)
    if passed.abs().max() < _EVEN:
        return none
    scales = _scales(descent)
    for seasons, scaled in _ever_surer(trials, record, spacing, grid, passed, scales, key):  # noqa: B007
        cost, noise = (own.square().mean(0).sqrt() for own in (scaled.mean, scaled.stderr))
        if (noise < _NOISE * cost.clamp(min=1)).all():
            break
    root = _gains(trials, seasons, passed) / grid**0.5
    small = (root @ scales).norm(dim=0).max() <= _HARMFUL and passed[1:3].abs().max() <= _ONE_SIDED
    return Phases(torch.linalg.qr(root.nan_to_num(0, 0, 0)).R, harmful=not small)


def _weighted(seasons: Tensor, passed: Tensor) -> Tensor:
    """(..., grid, n): what the record's means would gain, if it began at each phase."""
    return torch.fft.irfft(torch.fft.rfft(seasons, dim=-2) * passed, seasons.shape[-2], dim=-2)


def _gains(trials: Trials, seasons: Tensor, passed: Tensor) -> Tensor:
    """The same of the statistics. They are not linear: a variance loses the square of a shift."""
    mean = seasons.mean(0)
    kinds, places = torch.view_as_real(passed).unique(dim=1, return_inverse=True)
    gains = seasons.new_zeros(len(seasons), len(places))
    for kind, own in enumerate(torch.view_as_complex(kinds.contiguous()).unbind(1)):
        changed = trials.then(mean + _weighted(seasons, own[:, None])) - trials.then(mean)
        gains[:, places == kind] = changed[:, places == kind]
    return gains


def _scales(descent: Descent) -> Tensor:
    """(k, k + entries): a change of each statistic, in errors of the data and of the parameters."""
    linear = descent.linear
    assert linear
    own = torch.diag(1 / root_of(descent.trials.data, descent.value).norm(dim=0))
    moves = linear.moved_by(descent.weights.T / descent.temper**0.5) @ linear.axes.T
    return torch.cat([own, moves / linear.widths], 1).nan_to_num(0, 0, 0)


def _spacing(trials: Trials, record: Record) -> float:
    """Of the model's readings. It divides the rows' or is a multiple, so the lags need few more."""
    problem, period = trials.problem, trials.problem.timeline.period
    fine = max(record.dt / _OFFSETS, min(trials.simulation.stepper.step, period / _DENSE))
    parts = record.dt / min(fine, period / _GRID)
    return problem.dt or record.dt / (math.ceil(parts) if parts > 1 else 1 / math.floor(1 / parts))


def _passed(trials: Trials, record: Record, grid: int) -> Tensor:
    """(harmonics, k): the mean of each over the times at which an entry's windows end."""
    period, reduction = trials.problem.timeline.period, trials.problem.found.named
    bins = _BINS * grid

    @cache
    def passed(windows: Windows, span: float) -> Tensor:
        places = (windows.firsts().double() * record.dt + span) / period % 1 * bins
        below, rest = places.long(), places.frac()
        counts = sum(
            ((below + side) % bins).bincount(share, bins)
            for side, share in enumerate((1 - rest, rest))
        )
        return torch.fft.rfft(counts)[: grid // 2 + 1].conj_physical() / len(places)

    terms = reduction.terms if reduction else []
    spans = [own.lags[-1] for own in terms for _ in range(own.section.size)]
    means = torch.stack([*map(passed, record.windows, spans or [0.0] * len(record.windows))], 1)
    means[0] = 0
    return means


def _ever_surer(
    trials: Trials,
    record: Record,
    spacing: float,
    grid: int,
    passed: Tensor,
    scales: Tensor,
    key: int,
) -> Iterator[tuple[Tensor, Moments]]:
    """The raw numbers at each phase; and their `_weighted` statistics, as if linear, by `scales`.

    They come after each batch of paths, which go through one period.
    """
    problem, period = trials.problem, trials.problem.timeline.period
    first = period * math.ceil(trials.span / period + 0.01)
    readout = AtTimes(problem, [first + spacing * n for n in range(grid)])
    sampler = Sampler(replace(trials.simulation, readout=readout), NOTHING)
    # The readings need not divide the period, so they are interpolated to phases that do.
    places = torch.arange(grid, dtype=torch.float64, device="cpu") * (period / grid / spacing)
    below, rest = places.long(), places.frac()[:, None]
    width = max(problem.found.averaged, scales.shape[1])
    largest = min(sampler.batch(), max(16, _NUMBERS // (grid * width)))
    size = min(problem.pilot_paths(_PATHS), largest)
    most = max(problem.pilot_paths(_PATHS), _RECORDS * record.duration / period)
    done, total, scaled = 0, passed.real.new_zeros(()), None
    while done < most:
        raw = sampler.samples(Paths(key, done, size))["value"].double().cpu()
        raw = raw[:, below].lerp(raw[:, (below + 1) % grid], rest)
        changes = (raw - raw.mean(1, keepdim=True)).flatten(0, 1)
        seasons = linearised(trials.then, raw.mean((0, 1)), changes)[1].unflatten(0, (size, grid))
        new = Moments.of(_weighted(seasons, passed) @ scales)
        done, total, scaled = done + size, total + raw.sum(0), scaled + new if scaled else new
        size = min(4 * size, largest)
        yield total / done, scaled
