"""Simulate at the design where a search has converged, until the Monte Carlo error is small."""

import math

import torch
from torch import Tensor

from torchsens.inference.posterior.resolution import Resolution
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.quadratic import MAX_QUADRATIC_ENTRIES
from torchsens.inference.search.regression import Regression, sampled
from torchsens.inference.search.search import Search, round_size
from torchsens.inference.summaries.least_squares import LeastSquaresData
from torchsens.sampling.error_budget import Exhausted
from torchsens.sampling.refinement import Sampling, refine
from torchsens.sampling.summary import Summary
from torchsens.sampling.tolerance import Tolerance

TOLERANCE = 0.19  # of the parameters' errors
_MAX_POINTS = 2**13  # the most data sets near the centre, and the most pairs
_LEAST_SQUARES_SPAN = 0.3  # of the usual span, as the noise is read off the residuals at the centre
_MAX_HIDDEN_SIGNAL = 0.03  # the squared errors across a design that the slopes' noise may hide
_WEAK_SIGNAL = 0.5  # squared errors across a design; with less, nonlinearity has kept it narrow
_BARELY_FELT = 4  # times the most signal that noise gives
_FADING = 8  # a signal that falls by more when the design is halved may be false
_SECONDS_PER_BIAS = 6.0  # that may be spent to remove a bias of one error


class OptimumMoved(Exception):
    """The optimum is too far from this design's centre, or simulations fail there."""


class FinalSample(Sampling):
    """The sample that `refine` grows. It estimates the optimum, each entry in its own error."""

    def __init__(
        self, search: Search, generator: torch.Generator, *, allowed_reach: float = 1.0
    ) -> None:
        super().__init__(search.lab.call.run)
        self.lab, self.space, self.design = search.lab, search.space, search.design
        self.generator, self._sharpness = generator, search.sharpness
        self.allowed_reach = allowed_reach
        self.resolution = Resolution(self)
        if self.lab.may_change_step or self.lab.plan.memory:
            self.approximations = [self.resolution]
        self.begin()

    def begin(self) -> None:
        """Draw a first sample at the present resolution, in place of any earlier one."""
        size, statistics = len(self.space.start), len(self.lab.data.observed)
        pairs = max(48, round_size(self.lab, self.space)[0] * self._sharpness)
        near = 96 + 4 * statistics if self.lab.data.covariance is None else 48
        if size <= MAX_QUADRATIC_ENTRIES:
            pairs, near = (max(count, 2 * size * (size + 1)) for count in (pairs, near))
        (self.triples,) = sampled(
            self.lab, self.space, [self.design], pairs, near, self.generator, in_triples=True
        )
        self.sample = self.triples
        self.resolution.forget()
        self.solve()
        while (
            self.linear.unfelt.numel()
            and self.linear.edge > _MAX_HIDDEN_SIGNAL
            and pairs < _MAX_POINTS / 16
        ):
            self._extend(3 * pairs, 0)  # make sure, before a direction is called free
            pairs *= 4

    def weigh_the_data(self) -> None:
        """Test the data's own scatter and shape against the model's, and weigh them accordingly."""
        lab, fit, values = self.lab, self.linear.fit, self.space.values(self.design.centre)

        def simulate(count: int) -> Tensor:
            return lab.recorded(values.expand(count, -1), "errors")

        lab.excess = lab.data.excess(fit.scatter, simulate)
        lab.weigh_shape(fit.mean, self.linear.covariance, fit.slopes)
        self.solve()
        if lab.excess is not None:  # the errors are then wider than this design
            raise OptimumMoved

    def complete(self, tolerance: float) -> None:
        """Refine until the noise and the bias are within `tolerance` of the parameters' errors."""
        self._check_reach()
        self.double_check()  # so that no large sample is drawn at too long a step
        refine(self, Tolerance(tolerance), self._is_worth_refining)
        self._check_reach()

    def _check_reach(self) -> None:
        if self.reach > self.allowed_reach:
            raise OptimumMoved

    def _extend(self, pairs: int, near: int) -> None:
        (more,) = sampled(self.lab, self.space, [self.design], pairs, near, self.generator)
        self.sample = self.sample.extended(more)
        self.solve()

    def solve(self) -> None:
        """Regress the present sample, and set `linear`."""
        if (fit := Regression.of(self.sample, self.lab.data.observed)) is None:
            raise OptimumMoved
        self.linear = Linearised(self.lab, self.space, self.design, fit, exact=True)

    @property
    def reach(self) -> float:
        """The optimum's distance from the centre, less its noise, over the design's span."""
        z = self.linear.allowed(self.linear.optimum)
        noise_variance = torch.add(*self.noises()).trace()
        span = (0.6 + 0.6 * len(z) ** 0.5) * (
            _LEAST_SQUARES_SPAN if isinstance(self.lab.data, LeastSquaresData) else 1
        )
        return float((z @ z - 2 * noise_variance).clamp(min=0).sqrt()) / span

    def noises(self) -> tuple[Tensor, Tensor]:
        """Two Monte Carlo covariances of the optimum z: from the central points, and the pairs."""
        linear, z = self.linear, self.linear.optimum
        gain, (near, statistics), pairs = linear.gain, linear.fit.noise.shape, len(linear.odd)
        moves = linear.fit.noise @ (gain @ linear.whitening).T
        of_near = moves.T @ moves / near**2
        if self.lab.data.covariance is None:  # weights that are themselves simulated
            share = linear.freedom * linear.overdispersion(z) / max(1, near - statistics)
            of_near = of_near + share * gain @ gain.T
        # Noise in the slopes acts on the misfit that is left, and on the step from the centre.
        on_misfit = (linear.odd @ (linear.residual - linear.slopes @ z)).square().mean()
        moves = linear.odd @ gain.T
        on_step = (0.25 * len(z) + z @ z) * moves.T @ moves / pairs
        return of_near, (on_misfit * linear.inverse @ linear.inverse + on_step) / pairs

    @property
    def errors(self) -> Tensor:
        """The standard errors of the coordinates u."""
        axes, overdispersion = self.design.axes, self.linear.overdispersion(self.linear.optimum)
        return (
            ((axes @ self.linear.inverse * axes).sum(1) * overdispersion).sqrt().clamp(min=1e-300)
        )

    def in_errors(self, u: Tensor) -> Tensor:
        """`u` over its errors, laid out as in a `Summary`, whose first column `tol` ignores."""
        return torch.nn.functional.pad(u / self.errors, (1, 0))[None]

    def _deviations(self, covariance: Tensor) -> Tensor:
        """The deviations of u in its errors, from a `covariance` of z."""
        axes = self.design.axes
        return self.in_errors((axes @ covariance * axes).sum(1).clamp(min=0).sqrt())

    def sampled(self) -> Summary:
        noise = self._deviations(torch.add(*self.noises()))
        shift = self.in_errors(self.design.axes @ self.linear.optimum)
        return Summary(shift, noise, noise**2, torch.zeros_like(noise))

    def grow(self, factor: float) -> None:
        """Add central points and pairs, in the proportion that cuts the variance at least cost."""
        counts = len(self.sample.near), len(self.sample.pairs)
        variances = [float(self._deviations(noise).max()) ** 2 + 1e-30 for noise in self.noises()]
        goal = float(self.sampled().noise.max()) ** 2 / (1.1 * min(max(factor, 1.3), 8))
        roots = [math.sqrt(v * n * cost) for v, n, cost in zip(variances, counts, (1, 2))]
        wanted = [root * sum(roots) / goal / cost for root, cost in zip(roots, (1, 2))]
        most = max(_MAX_POINTS, 8 * len(self.linear.residual))
        near, pairs = (
            max(0, math.ceil((min(most, w) - n) / 16) * 16) for w, n in zip(wanted, counts)
        )
        if not (near or pairs):
            raise Exhausted
        self._extend(pairs, near)
        self._check_reach()
        if self.resolution.compared is not None:
            self.resolution.look()

    def double_check(self) -> bool:
        return bool(self.approximations) and self.resolution.look()

    def seconds(self) -> float:
        sets = len(self.sample.near) + 2 * len(self.sample.pairs)
        return sets * self.lab.copies * self.lab.simulator().seconds

    def _is_worth_refining(self, _seconds: float) -> bool:
        """Whether to refine further: always for noise, and for a bias only if that is cheap.

        A bias is counted in the errors, and a small one widens them by only half its square.
        """
        budget = self.budget()
        if budget.sampled.noise.max() > self.tol.max() and budget.is_sound:
            return True
        bias = max(float(budget.summary.bias.max()), 0.0 if budget.is_sound else 2.0)
        return 2 * self.seconds() < _SECONDS_PER_BIAS * bias**2

    def recover(self, failure: Exception) -> bool:
        return False  # what is left is counted in the errors


def without_false_slopes(
    search: Search, generator: torch.Generator, allowed_reach: float
) -> FinalSample:
    """The search's final sample; or a narrower one, if its weakest direction is free there.

    A design that cuts across a curved ridge finds a false slope along it, which fades as the design
    narrows. At half the width a true slope keeps a quarter of its signal, and four times the pairs
    measure it as well as before.
    """
    wide = last = FinalSample(search, generator, allowed_reach=allowed_reach)
    is_weak = wide.linear.least_signal < max(_WEAK_SIGNAL, _BARELY_FELT * wide.linear.edge)
    is_small = len(search.space.start) <= MAX_QUADRATIC_ENTRIES
    if not (is_small and (is_weak or search.design.warps.any())):
        return wide
    for factor in (2, 4):
        narrower = search.resumed()
        narrower.design = search.design._replace(axes=search.design.axes / factor)
        narrower.sharpness *= 4
        try:
            narrow = FinalSample(narrower, generator, allowed_reach=factor * allowed_reach)
        except OptimumMoved:
            break
        before, now = wide.linear, narrow.linear
        if now.free.numel() > before.free.numel() and now.unfelt.numel() > before.unfelt.numel():
            return narrow
        if now.least_signal >= last.linear.least_signal / _FADING:
            break
        last = narrow
    return wide
