"""What a final sample says of the unknowns: their errors, their draws, and the quality of the fit."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsens.inference.final_sample import FinalSample

_POOR = 0.05  # the p-value below which the misfit widens the errors
_INVOLVED = 0.2  # of an entry's width in the design, that must lie along what is free
_CHANCE = 2  # times the curvature that noise alone would show


class Posterior:
    def __init__(self, final: FinalSample) -> None:
        self.space, self.design, self.linear = final.space, final.design, final.linear
        linear, z = final.linear, final.linear.optimum
        self.u, self.misfit = final.design.at(z), linear.misfit(z)
        self.values, self.p_value = self.space.values(self.u), self._p_value()
        self.widening = self.misfit / max(1.0, linear.freedom) if self.p_value < _POOR else 1.0
        curvature = linear.information / self.widening + linear.prior + linear.free @ linear.free.T
        self._exact = torch.linalg.inv(curvature) - linear.free @ linear.free.T
        self._spread = self._exact + torch.add(*final.noises())
        self.add_bias(final.summary().bias[0, 1:] * final.errors)
        self._to_values = self.space.slopes(self.u, final.errors) @ final.design.axes
        self.is_free = self.shares_of(linear.free) > _INVOLVED

    def add_bias(self, bias: Tensor) -> None:
        """Count a possible shift of the coordinates u in the errors."""
        z = torch.linalg.solve(self.design.axes, bias)
        self._spread = self._spread + torch.outer(z, z)

    def _p_value(self) -> float:
        """By χ², or by the misfit's rank among the simulated ones if their tails are heavier."""
        linear, freedom = self.linear, self.linear.freedom
        if freedom < 0.5 and self.misfit < 12:
            return math.nan
        freedom, (count, statistics) = max(1.0, freedom), linear.fit.noise.shape
        is_simulated = linear.lab.data.covariance is None
        scale = 1 + is_simulated * freedom / max(1, count - statistics)  # as for Snedecor's F
        halves = torch.tensor([freedom, self.misfit], dtype=torch.float64) / 2 / scale
        by_formula = float(torch.special.gammaincc(*halves))
        if not is_simulated or linear.lab.excess is not None:
            return by_formula
        noise = linear.fit.noise @ linear.whitening.T
        left = noise - noise @ linear.gain.T @ linear.slopes.T
        # Each of those is in the weights, and would be further out if it were not.
        misfits = left.square().sum(1) / (1 - noise.square().sum(1) / (count - statistics)).clamp(
            1e-9
        )
        return max(by_formula, float((misfits >= self.misfit).double().mean()))

    def shares_of(self, axes: Tensor) -> Tensor:
        """(entries,): how much of each one's width in the design lies along these."""
        return (self._to_values @ axes).norm(dim=1) / self._to_values.norm(dim=1).clamp(min=1e-300)

    @property
    def covariance(self) -> Tensor:
        matrix = self._to_values @ self._spread @ self._to_values.T
        matrix = matrix.masked_fill(self.is_free | self.is_free[:, None], torch.nan)
        return matrix.diagonal_scatter(matrix.diagonal().masked_fill(self.is_free, torch.inf))

    @property
    def data_errors(self) -> Tensor:
        return self.linear.covariance.diagonal().sqrt()

    @property
    def predicted(self) -> Tensor:
        """(k,): the model's summary at the optimum."""
        return self.linear.fit.mean + self.linear.fit.slopes @ self.linear.optimum

    @property
    def influence(self) -> Tensor:
        """(entries, k)."""
        moves = self._to_values @ self.linear.gain @ self.linear.whitening * self.data_errors
        return moves / self.covariance.diagonal().sqrt()[:, None]

    @property
    def cost(self) -> float:
        return self.linear.least_cost

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation, with the summary taken as normal."""
        if not self.space.has_prior.all():
            return math.nan
        linear, axes = self.linear, self.design.axes
        volume = torch.linalg.slogdet(math.tau * axes @ linear.inverse @ axes.T).logabsdet
        density = linear.whitening.diagonal().abs().log().sum()
        return float(density + (volume - self.cost - len(linear.residual) * math.log(math.tau)) / 2)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries). Each normal draw is moved back by what the curvature does to it."""
        variances, axes = torch.linalg.eigh(self._spread)
        normals = torch.randn(count, len(axes), generator=generator, dtype=torch.float64)
        optimum = self.linear.optimum
        z = optimum + normals * variances.clamp(min=0).sqrt() @ axes.T
        if (bend := self._bend) is not None:
            z = z - (_products(z) - _products(optimum[None])) @ bend
        return self.space.values(self.design.at(z))

    @cached_property
    def _bend(self) -> Tensor | None:
        """(products, p): the shift of the optimum that each product of two z's causes."""
        fit, size = self.linear.fit, len(self.u)
        if len(fit.pairs) < size * (size + 1):
            return None
        variances, axes = torch.linalg.eigh(self._exact)
        products = _products(fit.pairs)
        shifts = fit.even @ (self.linear.gain @ self.linear.whitening).T @ axes
        bend = torch.linalg.lstsq(products, shifts).solution
        explained, left = (products @ bend).square().sum(0), (shifts - products @ bend).var(0)
        # James and Stein's shrinkage, along each axis of the errors.
        kept = (1 - _CHANCE * (len(bend) + 2) * left / explained).nan_to_num(0).clamp(min=0)
        return bend * kept * (variances > 0) @ axes.T


def _products(z: Tensor) -> Tensor:
    rows, columns = torch.triu_indices(z.shape[1], z.shape[1])
    return z[:, rows] * z[:, columns]
