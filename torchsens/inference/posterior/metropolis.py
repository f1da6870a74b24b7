"""Metropolis draws under the exact prior, for where a normal approximation of it would fail."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.quadratic import james_stein_slopes, products
from torchsens.inference.search.regression import Sample, are_sound
from torchsens.inference.summaries.least_squares import LeastSquaresData

_STEPS = 400
_MAX_SECONDS = 20.0  # that chains on the model itself may take
_MAX_QUADRATIC_TERM = 50  # in errors; past it, the quadratic's second root could pass for a fit
_FIRST_WEIGHT = 1e-4  # of the misfit, when it is annealed
_MAX_LAG = 8  # in log likelihood; a chain that lags by more restarts from another
_SHORTEST_PROPOSAL = 0.003  # as a share of the difference between two chains


class Surrogate:
    """A quadratic model of the whitened summaries, along the directions that parameters move.

    It is quadratic in z, or if `in_values` in the parameters' values, which a bound does not bend.
    `miss` is its sum of squared residuals, by which the better of the two is chosen.
    """

    def __init__(self, linear: Linearised, triples: Sample, *, in_values: bool) -> None:
        self.linear, fit, (centre, axes, _) = linear, linear.fit, linear.design
        slopes = linear.space.slopes(centre, 0 * centre) @ axes
        self._to_z = slopes.pinverse().T if in_values else None
        basis, singular_values, _ = torch.linalg.svd(linear.slopes, full_matrices=False)
        projection = linear.whitening.T @ basis[:, singular_values > 1e-6 * singular_values.max()]
        self._data = (linear.observed - fit.mean) @ projection

        count = min(len(triples.pairs), len(triples.near))
        sides = [side[:count] for side in (triples.above, triples.below, triples.nearby)]
        sound = are_sound(torch.cat(sides), linear.observed).view(3, -1).all(0)
        above, below, shared_noise = ((side[sound] - fit.mean) @ projection for side in sides)
        plus, minus = (self._variables(sign * triples.pairs[:count][sound]) for sign in (1, -1))
        even = (products(plus) + products(minus)) / 2
        self._bend = even.new_zeros(even.shape[1], above.shape[1])
        for _ in range(8):  # in the values a pair is not symmetric, so the two fits alternate
            odd = (above - below) - (products(plus) - products(minus)) @ self._bend
            self._slopes = (plus - minus).pinverse() @ odd
            even_residuals = (above + below - (plus + minus) @ self._slopes) / 2
            self._bend = torch.stack(
                [
                    james_stein_slopes(even, *columns)
                    for columns in zip(even_residuals.T, shared_noise.T)
                ],
                1,
            )
        misses = torch.cat([above - self._summaries(plus), below - self._summaries(minus)])
        self.miss = float(misses.square().sum())

    def _variables(self, z: Tensor) -> Tensor:
        """The variables of the quadratic, at these z."""
        if self._to_z is None:
            return z
        values, design = self.linear.space.values, self.linear.design
        return (values(design.at(z)) - values(design.centre)) @ self._to_z

    def _summaries(self, variables: Tensor) -> Tensor:
        return variables @ self._slopes + products(variables) @ self._bend

    def misfit(self, u: Tensor) -> Tensor:
        variables = self._variables(self.linear.design.z_of(u))
        misfit = (self._data - self._summaries(variables)).square().sum(1)
        return misfit.masked_fill(
            (products(variables) @ self._bend).norm(dim=1) > _MAX_QUADRATIC_TERM, torch.inf
        )


def along_a_ridge(linear: Linearised, u: Tensor) -> Tensor | None:
    """Draws of u from chains on the model itself. None unless it is deterministic and cheap.

    The ridges of such a model are too thin for any surrogate to follow as far as a prior reaches.
    """
    lab, space = linear.lab, linear.space
    if (
        not isinstance(lab.data, LeastSquaresData)
        or _STEPS * len(u) * lab.simulator().seconds > _MAX_SECONDS
    ):
        return None

    def misfit(u: Tensor) -> Tensor:
        summaries = lab.unrecorded_summaries(space.values(u))
        return ((linear.observed - summaries) @ linear.whitening.T).square().sum(1)

    return run_chains(u, linear, misfit, torch.Generator().manual_seed(0))


def run_chains(
    u: Tensor,
    linear: Linearised,
    misfit: Callable[[Tensor], Tensor],
    generator: torch.Generator | None,
) -> Tensor:
    """Run a chain from each u, and return their last states.

    Proposals lie along differences between chains, as in ter Braak's differential evolution. Chains
    move slowly along a thin ridge, so there the misfit is annealed from a small weight.
    """

    def costs_at(u: Tensor) -> Tensor:
        costs = torch.stack([misfit(u) / 2, linear.space.penalty(u)], 1)
        return costs.nan_to_num(torch.inf, torch.inf)

    count, costs = len(u), costs_at(u)
    weights = torch.ones(_STEPS, 2, dtype=u.dtype)
    if linear.unfelt.numel():
        weights[:, 0] = _FIRST_WEIGHT ** torch.linspace(1, -0.3, _STEPS).clamp(min=0)
    for weight in weights:
        uniforms = torch.rand(2, count, generator=generator, dtype=u.dtype)
        first, second = torch.randint(count, (2, count), generator=generator)
        proposals = u + _SHORTEST_PROPOSAL ** uniforms[0, :, None] * (u[first] - u[second])
        proposed = costs_at(proposals)
        accepted = (uniforms[1].log() < costs @ weight - proposed @ weight)[:, None]
        u, costs = torch.where(accepted, proposals, u), torch.where(accepted, proposed, costs)
        is_lagging = (costs[:, 0] - costs[:, 0].median()) * weight[0] > _MAX_LAG + u.shape[1]
        u[is_lagging], costs[is_lagging] = u[first[is_lagging]], costs[first[is_lagging]]
    return u
