"""What a final sample says of the unknowns: their errors and draws, and how well they fit."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsens.inference.posterior.curvature import Curvature
from torchsens.inference.posterior.final_sample import FinalSample
from torchsens.inference.posterior.metropolis import Surrogate, along_a_ridge, run_chains
from torchsens.inference.search.gauss_newton import INVOLVED, whitening_of

_WIDENING_P_VALUE = 0.05  # below which the errors are widened
_POOR_P_VALUE = 0.01  # below which the fit warns
_CHAINS = 1024
_MAX_LENGTHENING = 1.8  # of an interval by curvature, past which its error is infinite
_FREE_WIDTHS = 3  # of an entry in the design; it is free if a whole ridge moves it by more
_MAX_SHAPE_ERRORS = 5  # the most that a statistic of shape counts as, in the widening
_DRAWS, _INTERVAL_ENDS = 2048, (0.025, 0.975)


class Posterior:
    """The unknowns' law about the optimum of a final sample."""

    def __init__(self, final: FinalSample) -> None:
        self.space, self.design, self.linear = final.space, final.design, final.linear
        linear, z = final.linear, final.linear.best
        self.u, self.misfit = final.design.at(z), linear.least_misfit
        self.values, self.p_value = self.space.values(self.u), self._p_value()
        self.widening = self._widening() if self.p_value < _WIDENING_P_VALUE else 1.0
        residuals = (linear.observed - self.predicted) / self.data_errors
        runs_p_value, runs_widening = linear.lab.data.residual_correlation_test(
            residuals, len(self.u)
        )
        self.has_runs = runs_p_value < _WIDENING_P_VALUE / 2
        if self.has_runs:
            self.p_value = min(2 * runs_p_value, self.p_value)
            self.widening = self.widening * runs_widening
        self.is_poor = self.p_value < _POOR_P_VALUE
        # Covariances of z: the ideal one, and the total with the simulations' noise and bias.
        precision = linear.information / self.widening + linear.prior + linear.free @ linear.free.T
        self._ideal_covariance = ideal = torch.linalg.inv(precision) - linear.free @ linear.free.T
        self._triples, self._curvature = final.triples, Curvature(linear, final.triples, ideal)
        self._total_covariance = ideal + torch.add(*final.noises())
        self.add_bias(final.resolution.signed_bias() * final.errors)
        self._local = final.design.moved(z)
        self._to_values = self.space.slopes(self.u, final.errors) @ self._local.axes
        self._ridge: Tensor | None = None  # draws of u
        # Curvature that stretches an interval this much may leave it with no end, as for a ratio.
        self.is_open_ended = self.space.is_unbounded & (self._lengthening() > _MAX_LENGTHENING)
        self.is_free = self._free_entries() | self.is_open_ended

    def _free_entries(self) -> Tensor:
        """(entries,): whether each changes along a direction that neither data nor prior fix.

        Where such a ridge curves, the design covers only a short piece of it, and an entry may move
        little there. So the ridge is extended until its main entries change by their own size.
        """
        shares = self.shares_of(free := self.linear.free)
        if not free.numel():
            return shares.bool()
        is_main = shares >= shares.max() / 2
        moves = (self._to_values @ free).norm(dim=1)
        # In widths of the design. The longest is taken, which errs toward an infinite error.
        sizes = self.values.abs().maximum(self.space.values(self.space.start).abs())
        ridge_length = (sizes / moves)[is_main].max()
        return (shares > INVOLVED) | (shares * ridge_length > _FREE_WIDTHS)

    def _widening(self) -> float:
        """The factor on the variances of a poor fit: its misfit over the expected one.

        A statistic of shape counts as only a few errors off, however far it is from the model's.
        """
        linear, is_of_shape = self.linear, self.linear.lab.data.is_of_shape
        gap, covariance = linear.observed - self.predicted, linear.covariance
        misfit = self.misfit
        slack = linear.lab.discrepancy + torch.zeros_like(gap)  # which is in the errors already
        if is_of_shape is not None:
            slack = (
                slack
                + is_of_shape * ((gap / _MAX_SHAPE_ERRORS) ** 2 - covariance.diagonal()).relu()
            )
        if slack.any():
            whitening = whitening_of(covariance + slack.diag(), len(linear.fit.noise) - 1)
            misfit = float((whitening @ gap).square().sum())
        return max(1.0, misfit / max(1.0, linear.freedom))

    def add_bias(self, bias: Tensor) -> None:
        """Count a possible shift of the coordinates u in the errors, before those are read."""
        z = torch.linalg.solve(self.design.axes, bias)
        self._total_covariance = self._total_covariance + torch.outer(z, z)

    def _p_value(self) -> float:
        """Of the misfit: by χ², or by its rank among the simulated ones if that gives more."""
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
        residuals = noise - linear.fit.noise @ (linear.strict @ fitted).T
        # Each simulation also went into the weights, so correct its misfit for that leverage.
        squares = residuals.square().sum(1)
        leverage = noise.square().sum(1) / (count - statistics)
        misfits = squares / (1 - leverage).clamp(1e-9)
        return max(by_formula, float((misfits >= self.misfit).double().mean()))

    def shares_of(self, axes: Tensor) -> Tensor:
        """(entries,): the share of each entry's width in the design that lies along these axes."""
        return (self._to_values @ axes).norm(dim=1) / self._to_values.norm(dim=1).clamp(min=1e-300)

    @cached_property
    def covariance(self) -> Tensor:
        """Of the values. A free entry has an infinite variance, and NaN covariances."""
        slopes = self._to_values * self._lengthening()[:, None]
        matrix = slopes @ self._total_covariance @ slopes.T
        matrix = matrix.masked_fill(self.is_free | self.is_free[:, None], torch.nan)
        return matrix.diagonal_scatter(matrix.diagonal().masked_fill(self.is_free, torch.inf))

    def _lengthening(self) -> Tensor:
        """(entries,): by how much the curvature moves out the ends of each one's 95% interval."""
        moves = self._normal_moves(_DRAWS, torch.Generator().manual_seed(0))
        curved, straight = (
            self._at(self._curvature.bent(moves)),
            self.u + moves @ self._local.axes.T,
        )
        bent, plain = (
            (self.space.values(u) - self.values).quantile(moves.new_tensor(_INTERVAL_ENDS), 0)
            for u in (curved, straight)
        )
        return (bent.norm(dim=0) / plain.norm(dim=0)).nan_to_num(1, 1).clamp(min=1)

    @property
    def data_errors(self) -> Tensor:
        return self.linear.covariance.diagonal().sqrt()

    @property
    def predicted(self) -> Tensor:
        """(k,): the model's summary at the estimate."""
        return self.linear.fit.mean + self.linear.fit.slopes @ self.linear.best

    @property
    def influence(self) -> Tensor:
        """(entries, k): how far one deviation of each statistic moves each entry, in its errors."""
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
        linear, axes = self.linear, self._local.axes
        volume = torch.linalg.slogdet(math.tau * axes @ linear.inverse @ axes.T).logabsdet
        density = linear.strict.diagonal().abs().log().sum()
        cost = self.misfit + 2 * float(self.space.penalty(self.u[None]))
        return float(density + (volume - cost - len(linear.residual) * math.log(math.tau)) / 2)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """(count, entries): draws of the values."""
        if self._ridge is not None:
            picks = torch.randperm(max(count, _CHAINS), generator=generator)[:count] % _CHAINS
            return self.space.values(self._ridge[picks])
        if not self._uses_metropolis:
            # Here the warp is taken to second order, like the curvature, or far draws would stray.
            moves, (_, axes, warps) = self._normal_moves(count, generator), self._local
            of_warp = warps * (moves @ axes.T) ** 2 / 2
            return self._widened(self._curvature.bent(moves) @ axes.T + of_warp)
        starts = self._at(self._normal_moves(max(count, _CHAINS), generator))
        u = run_chains(starts, self.linear, self._surrogate.misfit, generator)[:count]
        noise = _normals(self._total_covariance - self._ideal_covariance, count, generator)
        return self.space.values(self.design.at(self.design.z_of(u) + noise))

    def follow_any_ridge(self) -> None:
        """Draw now along any ridge that only the prior bounds.

        That needs simulations, so it cannot wait until `draws` is called.
        """
        if self._uses_metropolis and self.linear.unfelt.numel():
            moves = self._normal_moves(_CHAINS, torch.Generator().manual_seed(0))
            self._ridge = along_a_ridge(self.linear, self._at(moves))

    @property
    def _uses_metropolis(self) -> bool:
        """Whether draws come from Metropolis chains, which need a likelihood across the prior."""
        is_proper = self.widening == 1 and not self.is_free.any() and bool(self.linear.slopes.any())
        return is_proper and self._curvature.is_known and bool(self.space.has_prior.any())

    @cached_property
    def _surrogate(self) -> Surrogate:
        candidates = (
            Surrogate(self.linear, self._triples, in_values=in_values)
            for in_values in (False, True)
        )
        return min(candidates, key=lambda surrogate: surrogate.miss)

    def _normal_moves(self, count: int, generator: torch.Generator | None) -> Tensor:
        """Normal moves in z, not widened, as the curvature is known only over that range."""
        return _normals(self._total_covariance / self.widening, count, generator)

    def _at(self, moves: Tensor) -> Tensor:
        """The coordinates after these moves in z from the estimate."""
        return self.design.at(self.linear.best + moves)

    def _widened(self, shifts: Tensor) -> Tensor:
        """The values after these shifts of u from the estimate, stretched for a poor fit."""
        stretch, signs = self.widening**0.5, self.u.sign()
        # A logarithm only serves the search, so stretch the value itself.
        of_logarithms = signs * (1 + stretch * (signs * shifts).expm1()).abs().log()
        return self.space.values(
            self.u + of_logarithms.where(self.space.is_logarithm, stretch * shifts)
        )


def _normals(covariance: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance)
    normals = torch.randn(count, len(axes), generator=generator, dtype=torch.float64)
    return normals * variances.clamp(min=0).sqrt() @ axes.T
