"""How the summaries' curvature across a design bends the parameters' errors."""

import torch
from torch import Tensor

from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.quadratic import MAX_QUADRATIC_ENTRIES, james_stein_slopes, products
from torchsens.inference.search.regression import Sample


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
