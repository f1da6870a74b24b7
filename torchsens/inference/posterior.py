"""What a final sample says of the unknowns: their errors and draws, and how well they fit."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsens.inference.curvature import Curvature
from torchsens.inference.final_sample import FinalSample
from torchsens.inference.gauss_newton import INVOLVED, whitening_of

_WIDENED, _POOR = 0.05, 0.01  # p-values below which errors are widened, and the fit says so
_SHAPE = 5  # errors
_DRAWS, _ENDS = 2048, (0.025, 0.975)


class Posterior:
    def __init__(self, final: FinalSample) -> None:
        self.space, self.design, self.linear = final.space, final.design, final.linear
        linear, z = final.linear, final.linear.optimum
        self.u, self.misfit = final.design.at(z), linear.least_misfit
        self.values, self.p_value = self.space.values(self.u), self._p_value()
        self.widening = self._widening() if self.p_value < _WIDENED else 1.0
        self.is_poor = self.p_value < _POOR
        precision = linear.information / self.widening + linear.prior + linear.free @ linear.free.T
        exact = torch.linalg.inv(precision) - linear.free @ linear.free.T
        self._curvature = Curvature(linear, final.triples, exact)
        self._spread = exact + torch.add(*final.noises())
        self.add_bias(final.resolution.signed_bias() * final.errors)
        self._to_values = self.space.slopes(self.u, final.errors) @ final.design.axes
        self.is_free = self.shares_of(linear.free) > INVOLVED

    def _widening(self) -> float:
        """Of the variances. A shape that is not the model's counts, but for a few errors only."""
        linear, shape = self.linear, self.linear.lab.data.is_of_shape
        gap, covariance = linear.lab.data.observed - self.predicted, linear.covariance
        misfit = self.misfit
        if shape is not None:
            slack = shape * ((gap / _SHAPE) ** 2 - covariance.diagonal()).relu()
            whitening = whitening_of(covariance + slack.diag(), len(linear.fit.noise) - 1)
            misfit = float((whitening @ gap).square().sum())
        return max(1.0, misfit / max(1.0, linear.freedom))

    def add_bias(self, bias: Tensor) -> None:
        """Count a possible shift of the coordinates u in the errors, before those are read."""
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
        noise = linear.fit.noise @ linear.strict.T
        fitted = linear.fit.slopes @ linear.gain @ linear.whitening
        left = noise - linear.fit.noise @ (linear.strict @ fitted).T
        # Each of those is in the weights, and would be further out if it were not.
        misfits = left.square().sum(1) / (1 - noise.square().sum(1) / (count - statistics)).clamp(
            1e-9
        )
        return max(by_formula, float((misfits >= self.misfit).double().mean()))

    def shares_of(self, axes: Tensor) -> Tensor:
        """(entries,): how much of each one's width in the design lies along these."""
        return (self._to_values @ axes).norm(dim=1) / self._to_values.norm(dim=1).clamp(min=1e-300)

    @cached_property
    def covariance(self) -> Tensor:
        slopes = self._to_values * self._lengthening()[:, None]
        matrix = slopes @ self._spread @ slopes.T
        matrix = matrix.masked_fill(self.is_free | self.is_free[:, None], torch.nan)
        return matrix.diagonal_scatter(matrix.diagonal().masked_fill(self.is_free, torch.inf))

    def _lengthening(self) -> Tensor:
        """(entries,): by how much the curvature moves out the ends of each one's 95% interval."""
        moves = self._normal_moves(_DRAWS, torch.Generator().manual_seed(0))
        bent, plain = (
            (self._values_after(each) - self.values).quantile(moves.new_tensor(_ENDS), 0)
            for each in (self._curvature.bent(moves), moves)
        )
        return (bent.norm(dim=0) / plain.norm(dim=0)).nan_to_num(1, 1).clamp(min=1)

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
        density = linear.strict.diagonal().abs().log().sum()
        return float(density + (volume - self.cost - len(linear.residual) * math.log(math.tau)) / 2)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries)."""
        moves = self._curvature.bent(self._normal_moves(count, generator))
        return self._values_after(moves, self.widening**0.5)

    def _normal_moves(self, count: int, generator: torch.Generator | None) -> Tensor:
        """In z, before any widening, as that is the range over which the curvature is known."""
        variances, axes = torch.linalg.eigh(self._spread / self.widening)
        normals = torch.randn(count, len(axes), generator=generator, dtype=torch.float64)
        return normals * variances.clamp(min=0).sqrt() @ axes.T

    def _values_after(self, moves: Tensor, stretch: float = 1.0) -> Tensor:
        shifts, signs = moves @ self.design.axes.T, self.u.sign()
        # A logarithm is only our means of searching, so it is the value itself that is stretched.
        of_logarithms = signs * (1 + stretch * (signs * shifts).expm1()).abs().log()
        return self.space.values(
            self.u + of_logarithms.where(self.space.is_logarithm, stretch * shifts)
        )
