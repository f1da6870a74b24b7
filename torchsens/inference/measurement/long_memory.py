"""The error of a mean whose power may go on rising below the record's slowest cosine.

Each candidate shape of the spectrum extrapolates the cosines' power down to frequency zero.
Whittle's likelihood weighs the shapes, and the error covers the mixture of what they predict.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.measurement.periodogram import EDGES, Periodogram, periodogram_of
from torchsens.inference.measurement.power_shapes import Shapes, spectra
from torchsens.inference.measurement.student import student_factor

# A shape need only hold in a band of the slowest bins, so that a peak further up cannot mislead it.
_BANDS = range(EDGES.index(8), len(EDGES), 2)
_FREE_BIN_PENALTY = 6.0  # the log likelihood that a bin above the band pays for a level of its own
_TWO_SIGMA_TAIL = math.erfc(2**0.5)  # the chance that a normal is beyond two deviations
_CREDIBLE_CHANCE = 0.4  # the chance of a long memory from which its widening counts in full
_UNBOUNDED_ODDS = 4  # odds of an unbounded error, above which it is reported; lower odds only widen
_BISECTIONS = 14  # of a range of log errors, which find the error to 0.1%
_CHUNK = 64  # entries at a time


class Memory(NamedTuple):
    widening: Tensor  # (k,): the factor on each variance, which is 1 or more
    long: Tensor  # (k,): the chance that the memory is long
    unbounded: Tensor  # (k,): the chance that the mean has no finite variance

    def is_bounded(self) -> bool:
        """Whether every entry has a finite variance.

        Among many entries one will seem unbounded by chance, so the odds must grow with them.
        """
        odds = self.unbounded / (1 - self.unbounded)
        return not (odds > _UNBOUNDED_ODDS * len(odds)).any()


def memory_of(errors: Tensor, counts: Tensor, variance: Tensor, long_memory_odds: Tensor) -> Memory:
    """How likely a long memory is in each of k entries, and how much it widens their variances.

    Args:
        errors: (cells, k), each cell's part in the error.
        counts: (cells, k), the number of windows.
        variance: (k,), which holds if the memory is short.
        suspicion: (k,), the factor on the prior odds of a long memory.
    """
    chunks = zip(
        *(tensor.split(_CHUNK, -1) for tensor in (errors, counts, variance, long_memory_odds))
    )
    memories = [_memory_of_chunk(periodogram_of(*chunk[:2]), *chunk[2:]) for chunk in chunks]
    return Memory(*map(torch.cat, zip(*memories)))


def _memory_of_chunk(
    periodogram: Periodogram, short_variance: Tensor, long_memory_odds: Tensor
) -> Memory:
    """Weigh the shapes by their posterior, for one chunk of entries."""
    family = spectra(short_variance.device)
    prior = family.prior * torch.where(family.long, long_memory_odds[:, None], 1)
    log_evidence, variances = _fit_shapes(periodogram, family.shapes)
    posterior = (log_evidence + prior.log()).softmax(1)
    long, unbounded = (posterior[:, kind].sum(1) for kind in (family.long, family.unbounded))

    ratios = torch.where(family.long, variances / short_variance[:, None], 1)
    widening = _covering_error(posterior, ratios.sqrt()).square().clamp(min=1)
    # No record rules a long memory out, and a small chance of it would pad every error. So the
    # widening fades out as the chance falls.
    widening = widening ** (long / _CREDIBLE_CHANCE).clamp(max=1)
    # An entry that never changes has no power to weigh, and gives NaN.
    return Memory(
        widening.nan_to_num(1, 1), long.nan_to_num(0), unbounded.nan_to_num(0).clamp(max=1)
    )


def _fit_shapes(periodogram: Periodogram, shapes: Shapes) -> tuple[Tensor, Tensor]:
    """(k, shapes): each shape's log evidence and the mean's variance under it, over all bands."""
    sums, cosines = periodogram
    # At its best level, a bin of n cosines has the log likelihood -n (1 + log(sum / n)) / 2.
    free = -cosines * (1 + (sums / cosines).log()) / 2 - _FREE_BIN_PENALTY
    free = torch.where(cosines > 0, free, 0)

    log_evidence, variances = [], []
    for band in _BANDS:
        power, count = shapes.power[:, :band].T, cosines[:, :band].sum(1, keepdim=True)
        level = sums[:, :band] @ (1 / power) / count
        inside = -(count * (1 + level.log()) + cosines[:, :band] @ power.log()) / 2
        # The level is not known but fitted: Laplace's factor, and Student's.
        log_evidence.append(inside - count.log() / 2 + free[:, band:].sum(1, keepdim=True))
        variances.append(level * shapes.variance * student_factor(count) ** 2)

    by_band = torch.stack(log_evidence)
    return by_band.logsumexp(0), (by_band.softmax(0) * torch.stack(variances)).sum(0)


def _covering_error(weights: Tensor, deviations: Tensor) -> Tensor:
    """The error e for which ±2e covers a mixture of normals as ±2σ covers a normal.

    Both arguments are (k, components).
    """
    low, high = deviations.log().aminmax(dim=1)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        outside = (weights * torch.erfc(2**0.5 * middle.exp()[:, None] / deviations)).sum(1)
        too_small = outside > _TWO_SIGMA_TAIL
        low, high = torch.where(too_small, middle, low), torch.where(too_small, high, middle)
    return low.exp()
