"""The covariance of a record's means, from the power in its slowest cosines.

This is the equal-weighted cosine estimator. It is never negative, and its own error is known: it
has about as many degrees of freedom as cosines.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.measurement.cells import CellErrors
from torchsens.inference.measurement.student import student_factor
from torchsens.sampling.tallies.significance import (
    bonferroni,
)

_MAX_COSINES, _MIN_COSINES = 256, 6
_COSINES_PER_SAMPLE = 0.25  # an exponential autocorrelation then biases the estimate by 3%
_LEAST_FREEDOM, _LEAST_SAMPLES = 4, 18  # below these, ±2 errors miss a variance one time in five
_WORST_ENTRY_SLACK = 1.2  # times fewer samples than that, which the worst of many entries may have
# How far the slowest cosines' power may be above and below the rest, in deviations for one entry. A
# rise hides an error, while a fall only overstates it.
_MAX_RISE, _MAX_FALL = 2.2, 3.6
_COSINES_PER_ENTRY = 8  # needed to regress each entry on the others
_ROUNDING = 1e-10  # of the largest variance of a mixture of standardised entries


class RecordCovariance(NamedTuple):
    """The covariance of k entries, and how much data it rests on."""

    covariance: Tensor  # (k, k)
    freedom: float  # degrees of freedom
    samples: Tensor  # (k,): the effective number of independent samples
    chance_margin: float  # the factor by which chance may make the least of those too low

    def is_enough(self, sizes: list[int]) -> bool:
        """Whether the record is long enough. `sizes` counts the entries of each statistic."""
        typical = min(float(samples.median()) for samples in self.samples.split(sizes))
        least = min(typical, _WORST_ENTRY_SLACK * self.chance_margin * float(self.samples.min()))
        return self.freedom >= _LEAST_FREEDOM and least >= _LEAST_SAMPLES


def spread_of(parts: CellErrors, eras: list[int]) -> RecordCovariance:
    """The sum of the eras' covariances, as eras are taken to be independent."""
    size, by_era = len(parts.value), []
    covariance, samples = parts.value.new_zeros(size, size), torch.zeros_like(parts.value)
    for errors, counts in zip(parts.errors.split(eras), parts.counts.split(eras)):
        if len(seen := (counts > 0).sum(0).gt(1).nonzero().flatten()):
            by_era.append(_spread_of_era(parts.value[seen], errors[:, seen], counts[:, seen]))
            covariance[seen[:, None], seen] += by_era[-1].covariance
            samples[seen] += by_era[-1].samples
    if not by_era:  # all the windows are in one cell
        return RecordCovariance(covariance.fill_diagonal_(torch.inf), 0.0, samples, 1.0)
    return RecordCovariance(covariance, by_era[0].freedom, samples, by_era[0].chance_margin)


def _spread_of_era(value: Tensor, errors: Tensor, counts: Tensor) -> RecordCovariance:
    """The estimate from one era, with as many cosines as lie where the power is flat."""
    cells, shares = len(errors), counts / counts.sum(0)
    errors = errors - shares * errors.sum(0)
    most = max(1, min(_MAX_COSINES, int((counts > 0).sum(0).min()) // 2))
    times = (torch.arange(cells, device=errors.device).double() + 0.5) / cells
    waves = 2**0.5 * torch.cos(math.pi * torch.arange(1, most + 1).to(times)[:, None] * times)
    # Gaps and lags leave some cells empty, and the mean then takes its own part of each cosine.
    norms = waves.square() @ shares - (waves @ shares).square()
    amplitudes, white_variance = waves @ errors, errors.square().sum(0)
    live = white_variance > (1e-13 * value.abs()) ** 2 / cells  # and not mere rounding
    filled = (counts > 0).sum(0)

    def power(first: int, last: int) -> Tensor:
        return (amplitudes[first:last].square().sum(0) / norms[first:last].sum(0))[live]

    def chance_factor(count: int) -> float:
        """The factor by which chance may raise the power of the worst entry."""
        return _chi_square_quantile(0.7 * bonferroni(0, max(1, int(live.sum()))), count)

    def has_too_few_samples(count: int) -> bool:
        """Whether some entry has too few independent samples for so many cosines."""
        allowed = _COSINES_PER_SAMPLE * chance_factor(count) * (filled * white_variance)[live]
        return bool((count * power(0, count) > allowed).any())

    def is_flat(count: int) -> bool:
        """Whether the power is flat over so many cosines.

        It tests each entry, and also its residual on the others, where a slow part may hide.
        """
        tests = 2 * max(1, int(live.sum()))
        residuals = _residuals((amplitudes[:count] / norms[:count].sqrt())[:, live]).square()
        for low in {max(2, count // 4), max(2, count // 16)} if count >= _MIN_COSINES else ():
            ratio, freedom = power(0, low) / power(low, count), 1 / (1 / low + 1 / (count - low))
            high, least = (
                _chi_square_quantile(z, freedom)
                for z in (bonferroni(_MAX_RISE, tests) - 1, -_MAX_FALL)
            )
            # A residual's power may well fall, as a derivative's does, so only a clear rise counts.
            rise = _chi_square_quantile(bonferroni(_MAX_RISE, tests), freedom)
            residual_limit = rise * residuals[low:].mean(0)
            if (residuals[:low].mean(0) > residual_limit).any():
                return False
            if ((ratio > high) | ((ratio < least) & (count > 4 * _MIN_COSINES))).any():
                return False
        return True

    count, was_sloping = most, False
    while count > _MIN_COSINES and (has_too_few_samples(count) or not is_flat(count)):
        count, was_sloping = max(_MIN_COSINES, int(count / 2**0.5)), not has_too_few_samples(count)
    if was_sloping:  # the band only just passed as flat, so it still slopes
        count = max(_MIN_COSINES, count // 2)
    freedom = count * _covered_share(counts, count)
    scaled = amplitudes[:count] / norms[:count].sum(0).sqrt()
    covariance = scaled.T @ scaled
    samples = (filled * white_variance / covariance.diagonal()).nan_to_num(cells, cells)
    samples = torch.where(live, samples, cells).minimum(filled)
    return RecordCovariance(
        covariance * student_factor(freedom) ** 2, freedom, samples, chance_factor(count)
    )


def _residuals(amplitudes: Tensor) -> Tensor:
    """(cosines, k): each entry's residual from its regression on the others, up to a scale."""
    count, size = amplitudes.shape
    if not 2 <= size <= count / _COSINES_PER_ENTRY:
        return amplitudes[:, :0]
    scaled = (amplitudes / amplitudes.norm(dim=0)).nan_to_num(0, 0, 0)
    return scaled @ torch.linalg.pinv(scaled.T @ scaled, rtol=_ROUNDING, hermitian=True)


def _covered_share(counts: Tensor, count: int) -> float:
    """The least share of the record, at the cosines' own resolution, in which an entry has data."""
    places = torch.arange(len(counts), device=counts.device) * count // len(counts)
    coarse = counts.new_zeros(count, counts.shape[1]).index_add_(0, places, counts)
    return float((coarse.sum(0) ** 2 / coarse.square().sum(0)).min()) / count


def _chi_square_quantile(deviations: float, freedom: float) -> float:
    """The quantile of χ² / freedom at so many normal `deviations`, by Wilson and Hilferty."""
    variance = 2 / (9 * freedom)
    return max(0.0, 1 - variance + deviations * variance**0.5) ** 3
