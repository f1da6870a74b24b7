"""The covariance of a record's means, from the power in its slowest cosines.

This is the equal-weighted cosine estimator. It is never negative, and its own error is known: that
of so many degrees of freedom.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.measurement.cells import Parts
from torchsens.inference.measurement.student import student
from torchsens.sampling.tallies.moments import bonferroni

_MOST, _FEWEST = 256, 6  # cosines
_PER_SAMPLE = 0.25  # of them, for each independent sample. An exponential memory then costs 3%.
_LEAST_FREEDOM, _LEAST_SAMPLES = 4, 18  # below which two errors miss a variance one time in five
_WORST = 1.2  # times fewer, that one entry among many may have
# In deviations, for one entry. Too much power low down hides an error, and too little only pads it.
_RISES, _FALLS = 2.2, 3.6
_PER_ENTRY = 8  # cosines, with which the others' part in an entry is known well enough to take out
_ROUNDING = 1e-10  # of the largest variance of a mixture of standardised entries


class Spread(NamedTuple):
    covariance: Tensor  # (k, k)
    freedom: float  # its degrees
    samples: Tensor  # (k,): the independent ones that the record is worth
    luck: float  # the factor by which the least of those may be too low

    def is_enough(self, sizes: list[int]) -> bool:
        """Whether the record is long enough for statistics of so many entries."""
        usual = min(float(samples.median()) for samples in self.samples.split(sizes))
        least = min(usual, _WORST * self.luck * float(self.samples.min()))
        return self.freedom >= _LEAST_FREEDOM and least >= _LEAST_SAMPLES


def spread_of(parts: Parts, eras: list[int]) -> Spread:
    """Eras are taken as independent of each other."""
    size, found = len(parts.value), []
    covariance, samples = parts.value.new_zeros(size, size), torch.zeros_like(parts.value)
    for errors, counts in zip(parts.errors.split(eras), parts.counts.split(eras)):
        if len(seen := (counts > 0).sum(0).gt(1).nonzero().flatten()):
            found.append(_of_era(parts.value[seen], errors[:, seen], counts[:, seen]))
            covariance[seen[:, None], seen] += found[-1].covariance
            samples[seen] += found[-1].samples
    if not found:  # all the windows are in one cell
        return Spread(covariance.fill_diagonal_(torch.inf), 0.0, samples, 1.0)
    return Spread(covariance, found[0].freedom, samples, found[0].luck)


def _of_era(value: Tensor, errors: Tensor, counts: Tensor) -> Spread:
    cells, shares = len(errors), counts / counts.sum(0)
    errors = errors - shares * errors.sum(0)
    most = max(1, min(_MOST, int((counts > 0).sum(0).min()) // 2))
    times = (torch.arange(cells, device=errors.device).double() + 0.5) / cells
    waves = 2**0.5 * torch.cos(math.pi * torch.arange(1, most + 1).to(times)[:, None] * times)
    # Gaps and lags leave some cells empty, and the mean then takes its own part of each cosine.
    norms = waves.square() @ shares - (waves @ shares).square()
    amplitudes, white = waves @ errors, errors.square().sum(0)
    live = white > (1e-13 * value.abs()) ** 2 / cells  # and not mere rounding
    filled = (counts > 0).sum(0)

    def power(first: int, last: int) -> Tensor:
        return (amplitudes[first:last].square().sum(0) / norms[first:last].sum(0))[live]

    def luck(count: int) -> float:
        return _quantile(0.7 * bonferroni(0, max(1, int(live.sum()))), count)

    def outruns(count: int) -> bool:
        """Whether some entry has too few independent samples for so many cosines."""
        allowed = _PER_SAMPLE * luck(count) * (filled * white)[live]
        return bool((count * power(0, count) > allowed).any())

    def is_level(count: int) -> bool:
        """For each entry, and for what the others leave of it, where a slow part may hide."""
        tests = 2 * max(1, int(live.sum()))
        rests = _rests((amplitudes[:count] / norms[:count].sqrt())[:, live]).square()
        for low in {max(2, count // 4), max(2, count // 16)} if count >= _FEWEST else ():
            ratio, freedom = power(0, low) / power(low, count), 1 / (1 / low + 1 / (count - low))
            high, least = (_quantile(z, freedom) for z in (bonferroni(_RISES, tests) - 1, -_FALLS))
            # A rest may well fall, as a time derivative does, so only a clear rise counts.
            hidden = _quantile(bonferroni(_RISES, tests), freedom) * rests[low:].mean(0)
            if (rests[:low].mean(0) > hidden).any():
                return False
            if ((ratio > high) | ((ratio < least) & (count > 4 * _FEWEST))).any():
                return False
        return True

    count, cautious = most, False
    while count > _FEWEST and (outruns(count) or not is_level(count)):
        count, cautious = max(_FEWEST, int(count / 2**0.5)), not outruns(count)
    if cautious:  # the band has only just passed for level, so it still slopes
        count = max(_FEWEST, count // 2)
    freedom = count * _covered(counts, count)
    scaled = amplitudes[:count] / norms[:count].sum(0).sqrt()
    covariance = scaled.T @ scaled
    samples = (filled * white / covariance.diagonal()).nan_to_num(cells, cells)
    samples = torch.where(live, samples, cells).minimum(filled)
    return Spread(covariance * student(freedom) ** 2, freedom, samples, luck(count))


def _rests(amplitudes: Tensor) -> Tensor:
    """(cosines, k): each entry less its regression on the others, in units of its own."""
    count, size = amplitudes.shape
    if not 2 <= size <= count / _PER_ENTRY:
        return amplitudes[:, :0]
    scaled = (amplitudes / amplitudes.norm(dim=0)).nan_to_num(0, 0, 0)
    return scaled @ torch.linalg.pinv(scaled.T @ scaled, rtol=_ROUNDING, hermitian=True)


def _covered(counts: Tensor, count: int) -> float:
    """The least share of the record, at the cosines' own resolution, in which an entry has data."""
    places = torch.arange(len(counts), device=counts.device) * count // len(counts)
    coarse = counts.new_zeros(count, counts.shape[1]).index_add_(0, places, counts)
    return float((coarse.sum(0) ** 2 / coarse.square().sum(0)).min()) / count


def _quantile(deviations: float, freedom: float) -> float:
    """Of a mean of so many squared normals, by Wilson and Hilferty's cube."""
    variance = 2 / (9 * freedom)
    return max(0.0, 1 - variance + deviations * variance**0.5) ** 3
