"""Draws under the prior as it is, where a normal approximation of it would cut off or stray."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.inference.posterior.curvature import products, shrunk
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.regression import Sample, are_sound
from torchsens.inference.summaries.least_squares import Curves

_STEPS, _SECONDS = 400, 20.0
_BELIEVED = 50  # errors of curvature, past which a quadratic's second root would pass for a fit
_THICKEST = 1e-4  # the first weight of the misfit
_LOST = 8  # in the log likelihood, by which a chain lags if it is to start again from another
_SHORTEST = 0.003  # of the difference between two chains, that a proposal may be


class Surrogate:
    """The whitened summaries that the parameters move, as a quadratic.

    That is in z, or in the values themselves if it fits better: a bound bends only the former.
    """

    def __init__(self, linear: Linearised, triples: Sample, *, in_values: bool) -> None:
        self.linear, fit, (centre, axes) = linear, linear.fit, linear.design
        slopes = linear.space.slopes(centre, 0 * centre) @ axes
        self._to_z = slopes.pinverse().T if in_values else None
        basis, strengths, _ = torch.linalg.svd(linear.slopes, full_matrices=False)
        projection = linear.whitening.T @ basis[:, strengths > 1e-6 * strengths.max()]
        self._data = (linear.observed - fit.mean) @ projection

        count = min(len(triples.pairs), len(triples.near))
        sides = [side[:count] for side in (triples.above, triples.below, triples.nearby)]
        sound = are_sound(torch.cat(sides)).view(3, -1).all(0)
        above, below, shared = ((side[sound] - fit.mean) @ projection for side in sides)
        plus, minus = (self._place(sign * triples.pairs[:count][sound]) for sign in (1, -1))
        even = (products(plus) + products(minus)) / 2
        self._bend = even.new_zeros(even.shape[1], above.shape[1])
        for _ in range(8):  # in the values a pair is not opposite, so each fit moves the other
            odd = (above - below) - (products(plus) - products(minus)) @ self._bend
            self._slopes = (plus - minus).pinverse() @ odd
            left = (above + below - (plus + minus) @ self._slopes) / 2
            self._bend = torch.stack([shrunk(even, *both) for both in zip(left.T, shared.T)], 1)
        misses = torch.cat([above - self._summaries(plus), below - self._summaries(minus)])
        self.miss = float(misses.square().sum())

    def _place(self, z: Tensor) -> Tensor:
        if self._to_z is None:
            return z
        values, design = self.linear.space.values, self.linear.design
        return (values(design.at(z)) - values(design.centre)) @ self._to_z

    def _summaries(self, place: Tensor) -> Tensor:
        return place @ self._slopes + products(place) @ self._bend

    def misfit(self, z: Tensor) -> Tensor:
        place = self._place(z)
        misfit = (self._data - self._summaries(place)).square().sum(1)
        return misfit.masked_fill((products(place) @ self._bend).norm(dim=1) > _BELIEVED, torch.inf)


def along_a_ridge(linear: Linearised, z: Tensor) -> Tensor | None:
    """Chains on the model itself, if it has no noise and is cheap.

    Its ridges are too thin for any surrogate to follow as far as a prior reaches.
    """
    lab, space = linear.lab, linear.space
    if not isinstance(lab.data, Curves) or _STEPS * len(z) * lab.simulator().seconds > _SECONDS:
        return None

    def misfit(z: Tensor) -> Tensor:
        summaries = lab.unrecorded_summaries(space.values(linear.design.at(z)))
        return ((linear.observed - summaries) @ linear.whitening.T).square().sum(1)

    return mixed(z, linear, misfit, torch.Generator().manual_seed(0))


def mixed(
    z: Tensor,
    linear: Linearised,
    misfit: Callable[[Tensor], Tensor],
    generator: torch.Generator | None,
) -> Tensor:
    """A chain from each z. They step along one another's differences, as ter Braak's do.

    Chains move slowly along a thin ridge, so that begins thick, and narrows as they go.
    """

    def costs_at(z: Tensor) -> Tensor:
        costs = torch.stack([misfit(z) / 2, linear.space.penalty(linear.design.at(z))], 1)
        return costs.nan_to_num(torch.inf, torch.inf)

    count, costs = len(z), costs_at(z)
    weights = torch.ones(_STEPS, 2, dtype=z.dtype)
    if linear.unfelt.numel():
        weights[:, 0] = _THICKEST ** torch.linspace(1, -0.3, _STEPS).clamp(min=0)
    for weight in weights:
        shares = torch.rand(2, count, generator=generator, dtype=z.dtype)
        first, second = torch.randint(count, (2, count), generator=generator)
        proposals = z + _SHORTEST ** shares[0, :, None] * (z[first] - z[second])
        proposed = costs_at(proposals)
        taken = (shares[1].log() < costs @ weight - proposed @ weight)[:, None]
        z, costs = torch.where(taken, proposals, z), torch.where(taken, proposed, costs)
        is_lost = (costs[:, 0] - costs[:, 0].median()) * weight[0] > _LOST + z.shape[1]
        z[is_lost], costs[is_lost] = z[first[is_lost]], costs[first[is_lost]]
    return z
