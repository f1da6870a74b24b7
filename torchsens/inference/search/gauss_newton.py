"""The linear least-squares problem that a regression poses, in the units z of its design.

A direction is *unfelt* if its slopes do not stand out from their noise, and *free* if the prior
does not fix it either.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.design import Design
from torchsens.inference.search.quadratic import MAX_QUADRATIC_ENTRIES, quadratic_form
from torchsens.inference.search.regression import Regression
from torchsens.inference.search.robustness import log_det_scatter_gradient, outlier_variances
from torchsens.inference.simulation.laboratory import Laboratory

WIDTH = 1.2  # of a design, in the parameters' errors
INVOLVED = 0.2  # an entry is surely free if this share of its width is along free axes
_MIN_SIGNAL = 1e-3  # the squared errors by which a design must move the summaries, to be felt
_SMALL_PUSH = 0.4  # in errors: the push against a wide scatter fades out below this
_UNEXPLAINED = 3  # errors that a datum counts as, if the model has it constant at another value


def whitening_of(covariance: Tensor, samples: float) -> Tensor:
    """W, such that WᵀW is an unbiased inverse of a covariance estimated from so many `samples`."""
    size, scales = len(covariance), covariance.diagonal().sqrt()
    ridge = max(1e-12, (size / samples) ** 4 / 2)
    correlation = covariance / torch.outer(scales, scales) + ridge * torch.eye(size).to(scales)
    root = torch.linalg.cholesky(correlation)
    inverse = torch.linalg.solve_triangular(root, torch.diag(1 / scales), upper=False)
    return inverse * max(0.5, 1 - (size + 1) / samples) ** 0.5  # Hartlap's factor


def _noise_of_slopes(odd: Tensor, size: int) -> tuple[float, float]:
    """The mean and the largest squared singular value that noise gives the slopes by `size` axes.

    `odd` is (pairs, k): the whitened residuals of the pairs' differences.
    """
    count, statistics = odd.shape
    total = float(odd.square().sum()) / count  # of a pair's noise, over the statistics
    overlaps = odd @ odd.T if count < statistics else odd.T @ odd
    # About the largest eigenvalue of that noise's covariance C, as tr C² / tr C.
    largest = float(overlaps.square().sum()) / count**2 / (total or 1) - total / count
    largest = max(largest, total / statistics)
    # The largest singular value is that of any random matrix.
    return total / count, (total**0.5 + (size**0.5 + 1.5) * largest**0.5) ** 2 / count


class Linearised:
    """Minimise |residual − slopes z|² / 2 + the prior's penalty, with whitened summaries."""

    def __init__(
        self, lab: Laboratory, space: Coordinates, design: Design, fit: Regression, *, exact: bool
    ) -> None:
        """Unless `exact`, what is not linear across the design counts as noise too."""
        self.lab, self.space, self.design, self.fit = lab, space, design, fit
        self.observed, self.stated = lab.data.observed_given(fit.mean, fit.slopes)
        gap, count, is_stated = self.observed - fit.mean, len(fit.noise), self.stated is not None
        scatter, samples = fit.wide_scatter, count + len(fit.pairs)
        if exact:  # beside a stated covariance, only the noise of the simulated mean counts
            scatter, samples = fit.scatter / (count if is_stated else 1), count - 1
        # `strict` gives each statistic its full weight. `whitening` steers the search, and adds a
        # variance, the `slack`, to those that are far off or not trusted.
        self.covariance, self.strict = self.weighed(scatter, samples)
        slack = outlier_variances(gap, self.covariance) * (not exact)
        slack = slack + lab.shape_inflation * self.covariance.diagonal() + lab.discrepancy
        self.whitening = self.strict
        if slack.any():
            self.whitening = self.weighed(scatter + torch.diag(slack), samples)[1]
        self.residual, self.odd = self.whitening @ gap, fit.odd @ self.whitening.T
        self.slopes, information, self.unfelt = self._significant_slopes(
            self.whitening @ fit.slopes
        )
        unfelt_slopes = self.whitening @ fit.slopes @ self.unfelt
        # The information that the unfelt axes may still hold, which keeps a design from growing too
        # fast along them.
        self.doubt = self.unfelt @ (unfelt_slopes.T @ unfelt_slopes / 3) @ self.unfelt.T
        prior_gradient, self.prior = space.pull(design, fit.pairs / WIDTH)
        self.information = information
        self.gradient = self.slopes.T @ self.residual - prior_gradient
        curvatures, axes = torch.linalg.eigh(information + self.prior)
        is_fixed = curvatures > _MIN_SIGNAL / 2
        self.free, self._axes = axes[:, ~is_fixed], axes[:, is_fixed]
        self._curvatures = curvatures[is_fixed]
        self.inverse = self._axes / self._curvatures @ self._axes.T
        if not is_stated and is_fixed.any():
            self.gradient += self._log_det_gradient()
        self.optimum = self.step(torch.inf)

    def weighed(self, scatter: Tensor, samples: float) -> tuple[Tensor, Tensor]:
        """The covariance of the data about the model's mean, and its whitening."""
        data, mean, excess = self.lab.data, self.fit.mean, self.lab.excess
        if self.stated is not None:
            return (total := self.stated + scatter), whitening_of(total, torch.inf)
        scatter = data.floored(scatter) + (0 if excess is None else excess)
        rounding = (
            max(1e-13, torch.finfo(self.lab.plan.problem.zero.dtype).eps) * mean.abs() + 1e-150
        )
        is_constant = scatter.diagonal().sqrt() <= rounding
        floor = rounding**2 + is_constant * ((self.observed - mean) / _UNEXPLAINED) ** 2
        return (total := scatter + torch.diag(floor)), whitening_of(total, samples)

    def _significant_slopes(self, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slopes A that stand out from their noise, AᵀA less that noise, and the unfelt axes.

        It sets `edge`, the largest squared singular value that noise alone would give.
        """
        squares, axes = torch.linalg.eigh(slopes.T @ slopes)
        excess, self.edge = _noise_of_slopes(self.odd, len(squares))
        is_felt = squares > max(self.edge, _MIN_SIGNAL)
        # Noise in what the felt axes explain only tilts the others.
        if len(squares) <= MAX_QUADRATIC_ENTRIES and not is_felt.all():
            explained = slopes @ axes[:, is_felt] / squares[is_felt].sqrt()
            rest = self.odd - self.odd @ explained @ explained.T
            excess, self.edge = _noise_of_slopes(rest, len(squares))
            is_felt |= squares > max(self.edge, _MIN_SIGNAL)
        felt, squares = axes[:, is_felt], squares[is_felt] - excess
        return slopes @ felt @ felt.T, felt * squares @ felt.T, axes[:, ~is_felt]

    def _log_det_gradient(self) -> Tensor:
        """The gradient that pushes away from parameters at which the estimate scatters more.

        It fades out where it is small, as there it would add nothing but a bias.
        """
        to_errors = self.slopes @ self._axes / self._curvatures.sqrt()
        noises = self.fit.even @ self.whitening.T @ to_errors, self.odd @ to_errors
        push = -log_det_scatter_gradient(*noises, self.fit.pairs) / 2
        squared_errors = push @ self.inverse @ push
        return push * squared_errors / (squared_errors + _SMALL_PUSH**2)

    @cached_property
    def _newton(self) -> tuple[Tensor, Tensor]:
        """The cost's curvatures in the fixed directions, and their axes.

        Far from the data, the summaries' own curvature times the large residuals adds to them.
        """
        if not self.lab.discrepancy.any():
            return self._curvatures, self._axes
        rises = -2 * self.fit.even @ self.whitening.T @ self.residual  # of the misfit, by pair
        form = self._axes.T @ quadratic_form(self.fit.pairs, rises) @ self._axes
        added, turn = torch.linalg.eigh(form)
        curvatures, turn = torch.linalg.eigh(self._curvatures.diag() + turn * added.relu() @ turn.T)
        return curvatures, self._axes @ turn

    def step(self, radius: float) -> Tensor:
        """The Levenberg-Marquardt step within `radius`, and a slide along the free directions."""
        curvatures, axes = self._newton
        gradient, dampings = self.gradient @ axes, curvatures.new_tensor([0.0])
        if (gradient / curvatures).norm() > radius:
            dampings = gradient.norm() / radius * torch.logspace(-8, 0, 129, dtype=torch.float64)
        steps = gradient / (curvatures + dampings[:, None])
        z = axes @ steps[(steps.norm(dim=1) <= radius * 1.001).byte().argmax()]
        if not self.free.numel():
            return z
        # A free direction may be very wide, so slide along it to where the entries change least.
        # Its slopes are known only across the design, so the slide has that limit too.
        in_sizes = self.design.axes / self.space.size[:, None]
        slide = torch.linalg.lstsq(in_sizes @ self.free, in_sizes @ z).solution
        return z - self.free @ slide * (radius / slide.norm()).clamp(max=1)

    def allowed(self, z: Tensor) -> Tensor:
        """The step toward z that keeps this design clear of negative variances."""
        return self.space.inside(self.design, z, self.design.axes)

    @property
    def least_signal(self) -> float:
        """The design's squared width in errors, along the weakest direction that is fixed."""
        return min(self._curvatures.tolist(), default=torch.inf)

    @cached_property
    def best(self) -> Tensor:
        """The best z that a model can have. The `optimum` itself may have a negative variance."""
        errors = torch.cat([self._axes / self._curvatures.sqrt(), self.free / _MIN_SIGNAL**0.5], 1)
        return self.design.lifted(self.optimum, self.space.least, self.design.axes @ errors)

    def misfit(self, z: Tensor) -> float:
        return float((self.residual - self.slopes @ z).square().sum())

    @property
    def least_misfit(self) -> float:
        """The misfit at `best`, with each statistic at its full weight."""
        gap = self.observed - self.fit.mean - self.fit.slopes @ self.best
        return float((self.strict @ gap).square().sum())

    @property
    def least_cost(self) -> float:
        """Twice the negative log posterior at `best`, by which minima are ranked."""
        penalty = self.space.penalty(self.design.at(self.best)[None])
        # A fitted noise brings every misfit to its expected value, so the noise's size must count.
        log_variances = 0.0 if self.stated is None else float(self.stated.diagonal().log().sum())
        return self.least_misfit + 2 * float(penalty) + log_variances

    def cost(self, u: Tensor, summaries: Tensor) -> Tensor:
        """(n,): the misfit under these weights, and twice the prior's penalty."""
        misfits = ((self.observed - summaries) @ self.whitening.T).square().sum(1)
        return (misfits + 2 * self.space.penalty(u)).nan_to_num(torch.inf, torch.inf)

    @property
    def freedom(self) -> float:
        """The misfit to be expected at the optimum."""
        return max(0.0, len(self.residual) - float((self.inverse * self.information).sum()))

    def overdispersion(self, z: Tensor) -> float:
        """The misfit after the step z, over the most that chance explains. It is at least 1."""
        freedom = max(1.0, self.freedom)
        return max(1.0, self.misfit(z) / (freedom + 3 * freedom**0.5 + 1))

    @property
    def gain(self) -> Tensor:
        """(p, k): from the whitened summaries to z."""
        return self.inverse @ self.slopes.T
