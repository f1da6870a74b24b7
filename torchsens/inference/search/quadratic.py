"""Regression on the products of a design's z, which measures curvature."""

import torch
from torch import Tensor

MAX_QUADRATIC_ENTRIES = 10  # entries, up to which a design's curvature is measured and followed
_NOISE_MARGIN = 2  # times the curvature that noise alone would show, which is shrunk away


def james_stein_slopes(terms: Tensor, shifts: Tensor, shared: Tensor) -> Tensor:
    """Regress `shifts` on `terms`, and shrink the coefficients as James and Stein do.

    The noise that each pair `shared` with the centre is a further regressor, which removes it.
    """
    regressors = torch.cat([terms, shared[:, None]], 1)
    slopes = regressors.pinverse() @ shifts
    residual_variance = (shifts - regressors @ slopes).square().sum() / (len(shifts) - len(slopes))
    explained = (terms @ slopes[:-1]).square().sum()
    noise_share = _NOISE_MARGIN * (len(slopes) + 1) * residual_variance / explained
    return slopes[:-1] * (1 - noise_share).nan_to_num(0).relu()


def products(z: Tensor) -> Tensor:
    """(n, p (p + 1) / 2): each product z_i z_j with i ≤ j."""
    rows, columns = torch.triu_indices(z.shape[1], z.shape[1])
    return z[:, rows] * z[:, columns]


def quadratic_form(z: Tensor, values: Tensor) -> Tensor:
    """(p, p): the symmetric M for which zᵀ M z best gives these values. Zero if p is too large."""
    size = z.shape[1]
    upper = z.new_zeros(size, size)
    if size <= MAX_QUADRATIC_ENTRIES and len(z) > size * (size + 1) / 2 + 4:
        rows, columns = torch.triu_indices(size, size)
        upper[rows, columns] = james_stein_slopes(products(z), values, torch.zeros_like(values))
    return (upper + upper.T) / 2
