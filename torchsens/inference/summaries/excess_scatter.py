"""Correct the model's covariance where a record clearly varies more or less than it says."""

from typing import NamedTuple

import torch
from torch import Tensor

_MARGIN = 1.5  # on what chance allows the ratio of two covariances


class ScatterCorrection(NamedTuple):
    shrinking: Tensor  # (k, k): shrinks the directions in which the record varies less
    excess: Tensor  # (k, k): the covariance to add, where it varies more

    def applied(self, scatter: Tensor) -> Tensor:
        return self.shrinking @ scatter @ self.shrinking.T + self.excess


def scatter_correction(
    recorded: Tensor, expected: list[Tensor], freedom: float
) -> ScatterCorrection | None:
    """The correction, or None if the `recorded` covariance could be one of the `expected` ones."""
    mean, size, freedom = torch.stack(expected).mean(0), len(recorded), max(1.0, freedom)
    scales = (mean.diagonal() + 1e-6 * recorded.diagonal() + 1e-300).sqrt()
    ridge = torch.diag(scales**2) * max(1e-6, (size / (8 * freedom)) ** 4)
    root = scales[:, None] * torch.linalg.cholesky((mean + ridge) / torch.outer(scales, scales))
    whitening = torch.linalg.solve_triangular(root, torch.eye(size).to(root), upper=False)
    ratios, axes = torch.linalg.eigh(whitening @ (recorded + ridge) @ whitening.T)
    # Marchenko and Pastur's bounds on the eigenvalues of a sample covariance, or those seen.
    reach = (size / freedom) ** 0.5
    whitened = whitening @ torch.stack(expected) @ whitening.T
    largest = float(torch.linalg.eigvalsh(whitened).max())
    is_high = ratios > _MARGIN * max((1 + reach) ** 2, _MARGIN * largest)
    # To shrink is the greater risk, so it is measured from the least that was seen along each axis.
    shares = ratios / (whitened @ axes * axes).sum(1).amin(0).clamp(1e-300, 1)
    is_low = (shares < 1 / _MARGIN**2) & (ratios < (1 - min(reach, 1)) ** 2 / _MARGIN)
    if not (is_high | is_low).any():
        return None
    shrinking = root @ axes * shares.where(is_low, 1).sqrt() @ axes.T @ whitening
    return ScatterCorrection(shrinking, root @ axes * ((ratios - 1) * is_high) @ (root @ axes).T)
