"""Where a record varies more than the model's records do, its own errors count.

A record that varies less keeps the model's errors. It knows its own too poorly to shrink them by.
"""

import torch
from torch import Tensor

_MARGIN = 1.5  # on what chance allows the ratio of two covariances


def excess(recorded: Tensor, expected: list[Tensor], freedom: float) -> Tensor | None:
    """Of the `recorded` covariance. None, if that might be one more of the `expected` ones."""
    mean, size, freedom = torch.stack(expected).mean(0), len(recorded), max(1.0, freedom)
    scales = (mean.diagonal() + 1e-6 * recorded.diagonal() + 1e-300).sqrt()
    ridge = torch.diag(scales**2) * max(1e-6, (size / (8 * freedom)) ** 4)
    root = scales[:, None] * torch.linalg.cholesky((mean + ridge) / torch.outer(scales, scales))
    whitening = torch.linalg.solve_triangular(root, torch.eye(size).to(root), upper=False)
    ratios, axes = torch.linalg.eigh(whitening @ (recorded + ridge) @ whitening.T)
    # Marchenko and Pastur's bound on the eigenvalues of a sample covariance, or the largest seen.
    reach = (size / freedom) ** 0.5
    seen = max(float(torch.linalg.eigvalsh(whitening @ e @ whitening.T)[-1]) for e in expected)
    is_high = ratios > _MARGIN * max((1 + reach) ** 2, _MARGIN * seen)
    if not is_high.any():
        return None
    return root @ axes * ((ratios - 1) * is_high) @ (root @ axes).T
