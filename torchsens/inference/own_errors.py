"""Where a record varies otherwise than the model's records do, its own errors count."""

from typing import NamedTuple

import torch
from torch import Tensor

_MARGIN = 1.5  # on what chance allows the ratio of two covariances


class Surprise(NamedTuple):
    shrinking: Tensor  # (k, k): of the directions in which the record varies less
    excess: Tensor  # (k, k): the covariance that it has more

    def applied(self, scatter: Tensor) -> Tensor:
        return self.shrinking @ scatter @ self.shrinking.T + self.excess


def surprise(recorded: Tensor, expected: list[Tensor], freedom: float) -> Surprise | None:
    """None, if the `recorded` covariance might be one more of the `expected` ones."""
    mean, size, freedom = torch.stack(expected).mean(0), len(recorded), max(1.0, freedom)
    scales = (mean.diagonal() + 1e-6 * recorded.diagonal() + 1e-300).sqrt()
    ridge = torch.diag(scales**2) * max(1e-6, (size / (8 * freedom)) ** 4)
    root = scales[:, None] * torch.linalg.cholesky((mean + ridge) / torch.outer(scales, scales))
    whitening = torch.linalg.solve_triangular(root, torch.eye(size).to(root), upper=False)
    ratios, axes = torch.linalg.eigh(whitening @ (recorded + ridge) @ whitening.T)
    # Marchenko and Pastur's bounds on the eigenvalues of a sample covariance, or those seen.
    reach = (size / freedom) ** 0.5
    seen = max(float(torch.linalg.eigvalsh(whitening @ e @ whitening.T)[-1]) for e in expected)
    is_high = ratios > _MARGIN * max((1 + reach) ** 2, _MARGIN * seen)
    is_low = ratios < (1 - reach) ** 2 / _MARGIN**2 * (reach < 0.5)
    if not (is_high | is_low).any():
        return None
    shrinking = root @ axes * torch.where(is_low, ratios, 1).sqrt() @ axes.T @ whitening
    return Surprise(shrinking, root @ axes * ((ratios - 1) * is_high) @ (root @ axes).T)
