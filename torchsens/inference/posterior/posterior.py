"""What a final sample says of the unknowns: their errors and draws, and how well they fit."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsens.inference.posterior.curvature import Curvature
from torchsens.inference.posterior.final_sample import FinalSample
from torchsens.inference.posterior.metropolis import Surrogate, along_a_ridge, mixed
from torchsens.inference.search.gauss_newton import INVOLVED, whitening_of

_WIDENED, _POOR = 0.05, 0.01  # p-values below which errors are widened, and the fit says so
_CHAINS = 1024
_SHAPE = 5  # errors
_DRAWS, _ENDS = 2048, (0.025, 0.975)


class Posterior:
    def __init__(self, final: FinalSample) -> None:
        self.space, self.design, self.linear = final.space, final.design, final.linear
        linear, z = final.linear, final.linear.optimum
        self.u, self.misfit = final.design.at(z), linear.least_misfit
        self.values, self.p_value = self.space.values(self.u), self._p_value()
        self.widening = self._widening() if self.p_value < _WIDENED else 1.0
        gaps = (linear.observed - self.predicted) / self.data_errors
        chance, widening = linear.lab.data.runs_in(gaps, len(self.u))
        self.has_runs = chance < _WIDENED / 2
        if self.has_runs:
            self.p_value, self.widening = min(2 * chance, self.p_value), self.widening * widening
        self.is_poor = self.p_value < _POOR
        precision = linear.information / self.widening + linear.prior + linear.free @ linear.free.T
        self._exact = exact = torch.linalg.inv(precision) - linear.free @ linear.free.T
        self._triples, self._curvature = final.triples, Curvature(linear, final.triples, exact)
        self._spread = exact + torch.add(*final.noises())
        self.add_bias(final.resolution.signed_bias() * final.errors)
        self._to_values = self.space.slopes(self.u, final.errors) @ final.design.axes
        self._ridge: Tensor | None = None  # draws of z
        self.is_free = self.shares_of(linear.free) > INVOLVED

    def _widening(self) -> float:
        """Of the variances. A shape that is not the model's counts, but for a few errors only."""
        linear, shape = self.linear, self.linear.lab.data.is_of_shape
        gap, covariance = linear.observed - self.predicted, linear.covariance
        misfit = self.misfit
        slack = linear.lab.discrepancy + torch.zeros_like(gap)  # which is in the errors already
        if shape is not None:
            slack = slack + shape * ((gap / _SHAPE) ** 2 - covariance.diagonal()).relu()
        if slack.any():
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
        if not is_simulated or linear.lab.correction:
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
        cost = self.misfit + 2 * float(self.space.penalty(self.u[None]))
        return float(density + (volume - cost - len(linear.residual) * math.log(math.tau)) / 2)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries)."""
        optimum = self.linear.optimum
        if self._ridge is not None:
            picks = torch.randperm(max(count, _CHAINS), generator=generator)[:count] % _CHAINS
            return self._values_after(self._ridge[picks] - optimum)
        if not self._follows_the_prior:
            moves = self._curvature.bent(self._normal_moves(count, generator))
            return self._values_after(moves, self.widening**0.5)
        starts = optimum + self._normal_moves(max(count, _CHAINS), generator)
        moves = mixed(starts, self.linear, self._surrogate.misfit, generator)[:count] - optimum
        return self._values_after(moves + _normals(self._spread - self._exact, count, generator))

    def follow_any_ridge(self) -> None:
        """That only the prior bounds. It needs simulations, so it cannot wait for `draws`."""
        if self._follows_the_prior and self.linear.unfelt.numel():
            moves = self._normal_moves(_CHAINS, torch.Generator().manual_seed(0))
            self._ridge = along_a_ridge(self.linear, self.linear.optimum + moves)

    @property
    def _follows_the_prior(self) -> bool:
        """By Metropolis's rule, which needs a likelihood wherever the prior reaches."""
        is_proper = self.widening == 1 and not self.is_free.any() and bool(self.linear.slopes.any())
        return is_proper and self._curvature.is_known and bool(self.space.has_prior.any())

    @cached_property
    def _surrogate(self) -> Surrogate:
        both = (Surrogate(self.linear, self._triples, in_values=each) for each in (False, True))
        return min(both, key=lambda surrogate: surrogate.miss)

    def _normal_moves(self, count: int, generator: torch.Generator | None) -> Tensor:
        """In z, before any widening, as that is the range over which the curvature is known."""
        return _normals(self._spread / self.widening, count, generator)

    def _values_after(self, moves: Tensor, stretch: float = 1.0) -> Tensor:
        shifts, signs = moves @ self.design.axes.T, self.u.sign()
        # A logarithm is only our means of searching, so it is the value itself that is stretched.
        of_logarithms = signs * (1 + stretch * (signs * shifts).expm1()).abs().log()
        return self.space.values(
            self.u + of_logarithms.where(self.space.is_logarithm, stretch * shifts)
        )


def _normals(covariance: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance)
    normals = torch.randn(count, len(axes), generator=generator, dtype=torch.float64)
    return normals * variances.clamp(min=0).sqrt() @ axes.T
