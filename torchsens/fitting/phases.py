"""What it costs a fit that a record does not see all phases of the model's period alike.

Where in the period the record begins is not known, so each phase is taken as equally likely.
"""

from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsens.fitting.data import Record
from torchsens.fitting.descent import Descent
from torchsens.fitting.matrices import root
from torchsens.fitting.misfit import root_of
from torchsens.fitting.seasons import Seasons
from torchsens.fitting.trials import Trials
from torchsens.problem.term import linearised
from torchsens.records.masks import Windows
from torchsens.sampling.moments import Moments

_BINS = 64  # for each phase at which the model is read, among which windows are counted
_NOISE = 0.25  # of an error, or of the cost if that is more: what the simulation may add to it
_EVEN = 1e-6  # of a harmonic, that is left in a mean by rounding alone
_HARMFUL = 3  # errors, past which the fit is too far from the truth to be linear in the season
_WORST = 2.5  # widened errors, at any one phase. A calendar's gaps may favour just that one.
_UNFELT = 0.5  # of a bump's effect, that the record may miss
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
    seasons = Seasons(trials, descent.value.ends, key)
    passed = _passed(trials, record, seasons.grid)
    if passed.abs().max() < _EVEN:
        return none
    scales, values = _scales(descent), descent.space.values(descent.u)
    gains = _sure_gains(seasons, values, passed, scales)
    costs = gains @ scales
    usual = costs.square().mean(0).sqrt()
    small = (
        usual.max() <= _HARMFUL
        and (costs.abs() <= _WORST * (1 + usual**2).sqrt()).all()
        and passed[1:3].abs().max() <= _ONE_SIDED
        and _sees_the_slopes(descent, seasons, passed)
    )
    rows = gains.nan_to_num(0, 0, 0) / seasons.grid**0.5
    return Phases(torch.linalg.qr(rows).R, harmful=not small)


def _sure_gains(seasons: Seasons, values: Tensor, passed: Tensor, scales: Tensor) -> Tensor:
    """(grid, k), from enough paths to tell what they cost by `scales`."""
    own = _Gains(seasons.trials, passed, scales)
    for paths in seasons.batches(scales.shape[1]):
        own.add(seasons.read(values, paths))
        cost, noise = (each.square().mean(0).sqrt() for each in own.scaled)
        if (noise < _NOISE * cost.clamp(min=1)).all():
            break
    return own.mean


def _sees_the_slopes(descent: Descent, seasons: Seasons, passed: Tensor) -> bool:
    """Whether the record feels each bump much as all phases together do, wherever it began.

    If not, the fit may have shrunk a season that the record misses, and with it the season's cost.
    """
    linear, trials = descent.linear, descent.trials
    assert linear
    metric = root(linear.information + linear.prior).T  # from bumps to deviations
    scales = linear.moved_by(descent.weights.T / descent.temper**0.5) @ metric
    usual, *bumped = descent.space.values(descent.u + F.pad(linear.axes.T, (0, 0, 1, 0)))
    allowed = dict(enumerate((_UNFELT * metric.norm(dim=1).clamp(min=1)).tolist()))
    here, there = _Gains(trials, passed, scales), [_Gains(trials, passed, scales) for _ in bumped]
    harms: dict[int, bool] = {}
    for paths in seasons.batches(len(bumped)):
        here.add(before := seasons.read(usual, paths))
        for axis, most in list(allowed.items()):
            there[axis].add(seasons.read(bumped[axis], paths), before)
            change = ((there[axis].mean - here.mean) @ scales).norm(dim=1)
            noise = there[axis].scaled[1].norm(dim=1)
            harms[axis] = not (change - 2 * noise).max() <= most
            if (change + 2 * noise).max() < most or noise.max() < most / 10:
                del allowed[axis]
        if not allowed:
            break
    return not any(harms.values())


class _Gains:
    """What the record's statistics would gain if it began at each phase, from ever more paths."""

    def __init__(self, trials: Trials, passed: Tensor, scales: Tensor) -> None:
        self.then, self.passed, self.scales = trials.then, passed, scales
        self.total = passed.real.new_zeros(())
        self.linear: Moments | None = None

    def add(self, raw: Tensor, others: Tensor | float = 0.0) -> None:
        """`raw` is (paths, grid, raw). The noise is that of its difference from the `others`."""
        changes = raw - others
        changes = (changes - changes.mean(1, keepdim=True)).flatten(0, 1)
        seasons = linearised(self.then, raw.mean((0, 1)), changes)[1].unflatten(0, raw.shape[:2])
        new = Moments.of(_weighted(seasons, self.passed) @ self.scales)
        self.total, self.linear = self.total + raw.sum(0), self.linear + new if self.linear else new

    @property
    def scaled(self) -> tuple[Tensor, Tensor]:
        """As if the statistics were linear, with the errors."""
        assert self.linear
        return self.linear.mean, self.linear.stderr

    @property
    def mean(self) -> Tensor:
        """(grid, k). The statistics are not linear: a variance loses the square of a shift."""
        assert self.linear
        seasons = self.total / self.linear.count
        mean = seasons.mean(0)
        kinds, places = torch.view_as_real(self.passed).unique(dim=1, return_inverse=True)
        gains = seasons.new_zeros(len(seasons), len(places))
        for kind, own in enumerate(torch.view_as_complex(kinds.contiguous()).unbind(1)):
            changed = self.then(mean + _weighted(seasons, own[:, None])) - self.then(mean)
            gains[:, places == kind] = changed[:, places == kind]
        return gains


def _weighted(seasons: Tensor, passed: Tensor) -> Tensor:
    """(..., grid, n): what the record's means would gain, if it began at each phase."""
    return torch.fft.irfft(torch.fft.rfft(seasons, dim=-2) * passed, seasons.shape[-2], dim=-2)


def _scales(descent: Descent) -> Tensor:
    """(k, k + entries): a change of each statistic, in errors of the data and of the parameters."""
    linear = descent.linear
    assert linear
    own = torch.diag(1 / root_of(descent.trials.data, descent.value).norm(dim=0))
    moves = linear.moved_by(descent.weights.T / descent.temper**0.5) @ linear.axes.T
    return torch.cat([own, moves / linear.widths], 1).nan_to_num(0, 0, 0)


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
