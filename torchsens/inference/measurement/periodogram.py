"""The power in a record's cosines, summed over bins of half an octave.

Cosine j has j half-waves in the record. Time is counted in windows, so that gaps close up and the
cosines stay orthogonal to the mean, whatever each entry's gaps are.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# The first cosine of each bin, and the one after the last.
EDGES = sorted({round(2 ** (n / 2)) for n in range(21)})
_POINTS = 8 * EDGES[-1]  # of the even grid to which the cells are moved, for a fast transform


class Periodogram(NamedTuple):
    """Scaled so that a flat spectrum's power per cosine is the variance of the mean."""

    sums: Tensor  # (k, bins): of the squared amplitudes
    cosines: Tensor  # (k, bins): how many each sum has


def periodogram_of(errors: Tensor, counts: Tensor) -> Periodogram:
    """From each cell's part in the error and its count of windows, both (cells, k)."""
    shares = (counts / counts.sum(0)).T
    middles = shares.cumsum(1) - shares / 2
    grid = errors.new_zeros(len(shares), _POINTS + 1)
    grid.scatter_add_(1, (middles * _POINTS).round().long(), errors.T)
    power = 2 * torch.fft.rfft(grid, 2 * _POINTS).real[:, 1 : EDGES[-1]].square()

    orders = torch.arange(1, EDGES[-1], device=errors.device)
    effective_cells = 1 / shares.square().sum(1, keepdim=True)
    resolved = (orders < effective_cells.round()).to(power)
    bins = torch.bucketize(orders, orders.new_tensor(EDGES[1:]), right=True)
    in_bin = torch.nn.functional.one_hot(bins).to(power)
    return Periodogram((power * resolved) @ in_bin, resolved @ in_bin)
