"""Tests, on the snapshots of an ensemble, of whether it has settled and how soon it decorrelates.

Each takes a series of (paths, snapshots, columns), and answers for each column.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.sampling.tallies.significance import CERTAIN, significant_mean
from torchsens.utils.rounding import rounding_of_model

_UNCORRELATED = 0.1  # a correlation below this counts as none
_LONGEST_LAG = 12  # of the 16 that are measured, so that the rest show the correlation to stay low
_OSCILLATOR_LAG = 3  # stands in for the lag of an oscillator, whose averages settle over 2 blocks
_STREAK = 3  # rounds. One can pass by a chance fit of its blocks to a period, but not three.
_RINGING = 1.5  # times the lag, as the last swings of a correlation are too small to see
_PATIENCE = 32  # memories of φ in one block, by which a drift that mattered would have shown in φ
_DEAD = 1e-5  # of a coordinate's peak, below which its effect is lost in the sampling noise


def _joined(*parts: Tensor) -> Tensor:
    """Their columns side by side, in float64. Means are far quicker with the paths innermost."""
    return (
        torch.cat([part.permute(2, 1, 0).contiguous() for part in parts]).double().permute(2, 1, 0)
    )


def _mean_square(series: Tensor) -> Tensor:
    return torch.linalg.vector_norm(series, dim=(0, 1)).square() / series[..., 0].numel()


def _varies(variance: Tensor, series: Tensor) -> Tensor:
    """A column that has collapsed to a point has nothing to remember."""
    return variance > 1e-11 * _mean_square(series) + 1e-60


def _deviation(series: Tensor, axes: int | tuple[int, ...]) -> Tensor:
    """The standard deviation. Over these axes, `Tensor.std` takes several times as long."""
    return (series - series.mean(axes, keepdim=True)).square().mean(axes).sqrt()


def correlations(series: Tensor) -> tuple[Tensor, Tensor]:
    """The lag, in snapshots, past which a column is uncorrelated; and whether it swings first."""
    centred, snapshots = series - series.mean(0), series.shape[1]
    by_column = centred.permute(2, 1, 0).contiguous()
    products = by_column @ by_column.mT / len(series)  # (columns, snapshots, snapshots)
    lags = torch.arange(snapshots // 2 + 1, device=series.device)[:, None]
    covariance = torch.stack([products.diagonal(lag, 1, 2).mean(1) for lag in range(len(lags))])
    correlation = torch.where(_varies(covariance[0], series), covariance / covariance[0], 0)
    # In a small ensemble, noise alone would reach the bound in one of many columns.
    noise = 4 * math.sqrt(math.log(series[0].numel()) / (len(series) * snapshots))
    correlated = correlation.abs() > max(_UNCORRELATED, noise)
    return ((lags + 1) * correlated).amax(0), correlation.amin(0) < -max(_UNCORRELATED / 2, noise)


def forgets(lags: Tensor) -> Tensor:
    """Whether the correlations end well within the round, which is then long enough to judge."""
    return lags <= _LONGEST_LAG


def averages_settle(means: Tensor) -> Tensor:
    """Whether the spread between paths falls as their averages lengthen from 2 blocks to 8 and 32.

    That is all that a time average needs. An oscillator passes long before it forgets its phase.
    Independent blocks cut the variance to 0.25 each time, and separate wells leave it at 1.
    """
    pairs = (means[:, ::2] + means[:, 1::2]) / 2
    pairs = (pairs - pairs.mean(0)).permute(2, 1, 0)
    short, middle, long = (
        _mean_square(pairs.unflatten(1, (-1, n)).mean(2).permute(2, 1, 0)) for n in (1, 4, 16)
    )
    allowed = 0.4 * (1 + 3 / math.sqrt(len(means)))
    return ((middle < allowed * short) & (long < allowed * middle)) | ~_varies(long / 100, means)


def averages_agree(means: Tensor, snapshots: Tensor) -> Tensor:
    """Whether no path's average is off by a hundredth of the spread of the `snapshots`.

    Blocks that happen to fit an oscillation's period leave `averages_settle` nothing to see fall.
    """
    averages = means.mean(1)
    return (averages - averages.mean(0)).abs().amax(0) < 0.01 * _deviation(snapshots, 1).mean(0)


def oscillates(lags: Tensor, streak: Tensor, before: Tensor) -> Tensor:
    """Whether a column keeps its phase, though its averages converged for a `streak` of rounds.

    One that did so `before` need not keep it for a whole round again.
    """
    return (~forgets(lags) | (before & (lags > _OSCILLATOR_LAG))) & (streak >= _STREAK)


def drifts(series: Tensor) -> Tensor:
    """Whether a column's mean or spread differs between the two halves of the time."""
    centred = series - series.mean((0, 1))
    rounding = 5e-6 * series.abs().mean((0, 1))
    mean_moves = significant_mean(_late_less_early(centred), CERTAIN, rounding)
    spread_moves = significant_mean(_late_less_early(centred.square()), CERTAIN, rounding.square())
    return (mean_moves != 0) | (spread_moves != 0)


def _late_less_early(series: Tensor) -> Tensor:
    early, late = series.chunk(2, 1)
    return late.mean(1) - early.mean(1)


def moves_in_phase(means: Tensor, series: Tensor, streak: Tensor) -> Tensor:
    """Whether paths only swing as one, which looks like a drift in their snapshots.

    Then the blocks' `means` move by under 0.3% of the spread: less than the bias of a step.
    """
    early, late = (half.mean((0, 1)) for half in means.chunk(2, 1))
    return (streak >= _STREAK) & ~((late - early).abs() > 0.003 * _deviation(series, (0, 1)))


def has_died(series: Tensor, peak: Tensor) -> Tensor:
    """Whether a column is still shrinking, and is a mere trace of its `peak` on every path."""
    early, late = (half.abs().amax((0, 1)) for half in series.chunk(2, 1))
    return (late < _DEAD * peak) & (late < early)


def is_residue(series: Tensor, peak: Tensor) -> Tensor:
    """Whether a column has stopped changing altogether, at zero up to its `peak`'s rounding."""
    early, late = (half.abs().amax((0, 1)) for half in series.chunk(2, 1))
    return (late < rounding_of_model(series.dtype) * peak) & (late == early)


def is_harmless(block: float, memory: float, newly_adrift: Tensor, phi: Tensor) -> bool:
    """Whether φ, of this `memory`, is blind to the coordinates that wander, as angles may."""
    waited = block > _PATIENCE * memory or not newly_adrift.any()
    return waited and not keeps_offsets(phi).any()


class Diagnosis(NamedTuple):
    """What one round shows of each coordinate, and then of each entry of φ. Lags are in blocks."""

    lags: Tensor
    drifts: Tensor
    oscillates: Tensor
    streak: Tensor  # the rounds in a row in which its averages have converged
    ringing: float  # the lag that a window must span, if the correlations of φ swing

    @property
    def settled(self) -> Tensor:
        return forgets(self.lags) & ~self.drifts


def diagnose(
    states: Tensor, phi: Tensor, means: Tensor, ignored: Tensor, streak: Tensor, before: Tensor
) -> Diagnosis:
    """Apply all the tests to one round.

    `means` are the blocks' means of x, x² and φ. The `ignored` coordinates, (d,), pass. `streak`
    and `before` are the earlier `Diagnosis.streak` and `Diagnosis.oscillates`.
    """
    d, means = states.shape[2], _joined(means.nan_to_num(0, 0, 0))
    series = _joined(states * ~ignored, phi.nan_to_num(0, 0, 0))
    if not (passes := averages_settle(means)).all():
        passes |= averages_agree(means, _joined(states, states.square(), series[..., d:]))
    of_x, of_squares, of_phi = passes.tensor_split([d, 2 * d])
    rounds = (streak + 1) * torch.cat([of_x & of_squares, of_phi])
    lags, swings = correlations(series)
    rings = oscillates(lags, rounds, before)
    swings[:d] = False  # it is the observable's correlations that a window cuts off
    ringing = float(torch.where(rings, _LONGEST_LAG, _RINGING * lags * swings).max())
    if (drifting := drifts(series)).any():
        blocks = _joined(means[..., :d] * ~ignored, means[..., 2 * d :])
        drifting &= ~moves_in_phase(blocks, series, rounds)
    return Diagnosis(torch.where(rings, _OSCILLATOR_LAG, lags), drifting, rings, rounds, ringing)


def keeps_offsets(series: Tensor) -> Tensor:
    """Whether paths that are high in the first half of the time are still so in the second."""
    early, late = (half.mean(1) for half in (series - series.mean(0)).chunk(2, 1))
    return significant_mean((early * late).double(), CERTAIN) > 0


def strays_move_on(means: Tensor, home: Tensor) -> bool:
    """Whether some paths are far from the `home` ensemble, and nearly all of those still travel."""
    centre, spread = home.mean((0, 1)), home.std((0, 1)) + 1e-4 * home.abs().mean((0, 1)) + 1e-30
    early, late = (((half.mean(1) - centre) / spread).norm(dim=1) for half in means.chunk(2, 1))
    far = late > 6 * math.sqrt(means.shape[2])
    return bool(far.any() and ((late / early - 1).abs() < 0.02)[far].double().mean() < 0.1)
