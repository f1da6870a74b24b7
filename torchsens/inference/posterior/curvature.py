"""How the summaries' curvature across a design bends the parameters' errors."""

import torch
from torch import Tensor

from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.regression import Sample

MAX_QUADRATIC_ENTRIES = 10  # entries, up to which a quadratic regression is affordable
_NOISE_MARGIN = 2  # times the curvature that noise alone would show, which is shrunk away


class Curvature:
    """The quadratic term: the even part of each pair, regressed on the products of its z's."""

    def __init__(self, linear: Linearised, triples: Sample, covariance: Tensor) -> None:
        """`covariance` is that of the optimum z, if the summaries were linear."""
        size, count = len(covariance), min(len(triples.pairs), len(triples.near))
        pairs, above, below, near, nearby = (part[:count] for part in triples)
        self._bend: Tensor | None = None  # (products, p): how each product shifts the optimum
        sound = linear.fit.sound[:count] & nearby.isfinite().all(1)
        if size > MAX_QUADRATIC_ENTRIES or sound.sum() < size * (size + 1) + 8:
            return
        variances, axes = torch.linalg.eigh(covariance)
        to_axes = (linear.gain @ linear.whitening).T @ axes
        shifts = ((above + below) / 2 - linear.fit.mean)[sound] @ to_axes
        shared_noise = (nearby - near @ linear.fit.slopes.T - linear.fit.mean)[sound] @ to_axes
        terms = products(pairs[sound])
        bends = [james_stein_slopes(terms, *columns) for columns in zip(shifts.T, shared_noise.T)]
        self._bend = torch.stack(bends, 1) * (variances > 0) @ axes.T

    @property
    def is_known(self) -> bool:
        return self._bend is not None

    def bent(self, moves: Tensor) -> Tensor:
        """Normal moves from the optimum, each less what the curvature adds to it."""
        return moves if self._bend is None else moves - products(moves) @ self._bend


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
