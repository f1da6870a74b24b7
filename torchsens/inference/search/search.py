"""Move a design toward the data, and let it narrow to the parameters' errors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.design import Design
from torchsens.inference.search.gauss_newton import WIDTH, Linearised
from torchsens.inference.search.regression import Regression, Sample, sampled
from torchsens.inference.search.warping import warps_for
from torchsens.inference.simulation.laboratory import Laboratory

_SHRINKING, _GROWTH = 4.0, 4.0  # the most by which a width changes in a round
_STEADY_FACTOR = 1.7  # a width that changes by a smaller factor is steady
_PATIENCE = 12  # rounds for which a design whose centre is steady may go on changing its widths
_MAX_RETREATS = 6  # in a row, after which a search gives up
_FAILURE_SHARE = 0.05  # the share of pairs that may fail, or be far from linear
_MAX_SLOPE_NOISE = 0.2  # more noise in the slopes could hide one, so a round gets more pairs
_MAX_SHARPNESS = 4
_WIDEST_WARP = 1.0  # a width times its warp, past which the warp no longer holds
_MAX_NOISE_RATIO = 2.0  # times the stated covariance, past which more simulations are pooled


class Search:
    """A design that takes a damped Gauss-Newton step each round, until it converges."""

    def __init__(self, lab: Laboratory, space: Coordinates, design: Design) -> None:
        self.lab, self.space, self.design = lab, space, design
        self.last: Linearised | None = None  # the linear problem of the last accepted design
        self.has_converged = self.has_just_retreated = self.has_just_pooled = False
        self.may_pool = True  # whether it may pool more simulations at each point, from then on
        self.sharpness = 1  # the factor on the pairs in a round, and on the linearity required
        self._retreats = self._small_steps = 0
        self._pace = 1.0  # the share of a Gauss-Newton step that is taken

    @staticmethod
    def starting(lab: Laboratory, space: Coordinates, u: Tensor) -> "Search":
        design = Design.straight(u, torch.diag(space.first_width))
        return Search(lab, space, design.moved(space.inside(design, 0 * u, design.axes)))

    def resumed(self, sharper: Linearised | None = None) -> "Search":
        """A new search from this design, moved by the step of a `sharper` regression if given."""
        design = self.design
        if sharper:
            design = sharper.design.moved(sharper.allowed(sharper.step(self.radius / 2)))
        search = Search(self.lab, self.space, design)
        search.sharpness, search.may_pool = self.sharpness, self.may_pool
        return search

    @property
    def is_over(self) -> bool:
        return self.has_converged or self._retreats >= _MAX_RETREATS

    @property
    def radius(self) -> float:
        """The longest step, in z."""
        return 1 + len(self.space.start) ** 0.5

    def update(self, sample: Sample) -> None:
        """One round: step to the next design, or retreat if this one failed or fits much worse."""
        fit, self.has_just_pooled = Regression.of(sample, self.lab.data.observed), False
        self.has_just_retreated = fit is None or self._is_worse(fit)
        if fit is None or self.has_just_retreated:
            return self._retreat()
        linear = Linearised(self.lab, self.space, self.design, fit, exact=False)
        self._pace, self.last = self._pace_toward(linear), linear
        self._retreats, overdispersion = 0, linear.overdispersion(linear.optimum)
        is_damped = self._pace * float(linear.allowed(linear.optimum).norm()) > self.radius
        # Failures across the design tell of an edge nearby, and bias the slopes.
        step = self._pace * linear.step(self.radius) * fit.sound.double().mean() ** 3

        nonlinearity = _nonlinearity(linear, sample, self.sharpness)
        # Near the optimum, width along unfelt axes only blurs the others.
        if self._small_steps and overdispersion == 1:
            nonlinearity += (
                torch.linalg.matrix_norm(nonlinearity, 2) * linear.unfelt @ linear.unfelt.T
            )
        warps = warps_for(self.design, fit, _noise_whitening(linear)[0])
        self.design = self.design._replace(warps=warps)  # so that the step follows them
        widths, axes = _widths(linear, step, nonlinearity, warps)
        stretch = step * 2 / self.radius * is_damped  # so that steps can grow on a long descent
        taken = self._move(step, axes * widths**2 @ axes.T + torch.outer(stretch, stretch))

        squared_errors = taken @ (linear.information / overdispersion + linear.prior) @ taken
        if (
            linear.unfelt.numel()
            and linear.edge > _MAX_SLOPE_NOISE
            and self.sharpness < _MAX_SHARPNESS
        ):
            self.sharpness *= 2
        elif not is_damped and squared_errors <= 1 + len(taken):
            self._consider_stopping(
                linear, is_steady=bool(widths.log().abs().max().exp() < _STEADY_FACTOR)
            )

    def _pace_toward(self, linear: Linearised) -> float:
        """Slow down each time that the search turns back, and speed up while it does not.

        Far from the data, full steps overshoot. Large residuals add a curvature that is known only
        roughly, and they magnify the noise of the slopes. A slow search soon takes steps within the
        errors, and so converges; the final sample tests where it has stopped.
        """
        if not (self.last and self.lab.discrepancy.any()):
            return 1.0
        way_back, downhill = self.design.z_of(self.last.design.centre), linear.gradient
        turns_back = way_back @ downhill > 0
        return self._pace / 2 if turns_back else min(1.0, 1.5 * self._pace)

    def _move(self, step: Tensor, covariance: Tensor) -> Tensor:
        """Go to the next design, and return the step taken. All are in units of this design."""
        before, root = self.design, torch.linalg.cholesky(covariance)
        taken = self.space.inside(before, step, before.axes @ root)
        centre, axes, warps = before.moved(taken)
        self.design = Design(centre, axes @ root, warps)
        return taken

    def _consider_stopping(self, linear: Linearised, *, is_steady: bool) -> None:
        """After a step within the errors: converge, if the widths and the noise will do too."""
        self._small_steps += 1
        is_steady |= self._small_steps > _PATIENCE
        # A misfit that shows through the present noise needs a wider design, and not less noise.
        if (is_steady or linear.overdispersion(linear.optimum) == 1) and self._pools_more(linear):
            self.has_just_pooled, self.last = True, None  # its weights no longer hold
        else:
            self.has_converged = is_steady

    def _is_worse(self, fit: Regression) -> bool:
        """Whether the cost has risen by half the misfit, plus what the noise could explain."""
        if not (last := self.last):
            return False
        points, means = [last.design.centre, self.design.centre], [last.fit.mean, fit.mean]
        before, now = last.cost(torch.stack(points), torch.stack(means)).tolist()
        return now - before > float(last.residual.square().sum()) / 2 + len(fit.mean) + 8

    def _retreat(self) -> None:
        """Go back to half the step from the last accepted design, and half the width."""
        self._retreats += 1
        if not (last := self.last):
            self.design = self.design._replace(axes=self.design.axes / _SHRINKING)
            return
        share = 0.5**self._retreats
        length = self._pace * min(self.radius, float(last.optimum.norm()))
        z = last.step(share * length + 1e-300)
        design = last.design.moved(last.allowed(z))
        self.design = design._replace(axes=design.axes * share)

    def _pools_more(self, linear: Linearised) -> bool:
        """Pool more simulations if they are noisy beside the data. Returns whether it did."""
        stated = linear.stated
        if stated is None or not self.may_pool:
            return False
        ratio = _noise_ratio(stated, linear.fit) / linear.overdispersion(linear.optimum)
        return ratio > _MAX_NOISE_RATIO and self.lab.pool_more(ratio / _MAX_NOISE_RATIO)


def _widths(
    linear: Linearised, z: Tensor, nonlinearity: Tensor, warps: Tensor
) -> tuple[Tensor, Tensor]:
    """The next design's widths and their axes, in units of this design.

    It is as wide as the errors, which a large misfit widens. But it stays where the summaries are
    nearly linear, its `warps` hold and paths succeed. It does not grow for ever along unfelt axes.
    """
    widest = linear.space.widest(linear.design.at(z)).minimum(_WIDEST_WARP / warps.abs())
    in_widest = linear.design.axes / widest[:, None]
    precision = (
        (linear.information + linear.doubt) / linear.overdispersion(z) + linear.prior
    ) / WIDTH**2
    precision = precision + nonlinearity + in_widest.T @ in_widest
    precisions, axes = torch.linalg.eigh(precision)
    return precisions.clamp(_GROWTH**-2, _SHRINKING**2).rsqrt(), axes


def _nonlinearity(linear: Linearised, sample: Sample, sharpness: int) -> Tensor:
    """A precision that narrows a design where summaries are not linear, or simulations fail.

    It is 1 along a direction in which the design has just reached its limit.
    """
    fit, statistics = linear.fit, len(linear.residual)
    whitening, noise = _noise_whitening(linear)
    gap = linear.observed - fit.mean
    # Far from the data, nonlinearity need only be small beside the slopes and the remaining gap.
    signal = min(float((whitening @ part).square().sum()) for part in (gap, fit.slopes))
    allowed = max(noise / 2, (statistics / 2 + 3) / sharpness) + signal / 8
    squared_residuals = (torch.stack([fit.even, fit.odd]) @ whitening.T).square().sum((0, 2))
    excess = torch.full_like(sample.pairs[:, 0], 1 / _FAILURE_SHARE)
    # What each pair has beyond its noise, with a margin for the noise being itself measured.
    excess[fit.sound] = ((squared_residuals - 1.3 * noise) / allowed).clamp(max=1 / _FAILURE_SHARE)
    if (mean := float(excess.mean())) <= 0:
        return torch.zeros_like(linear.prior)
    blame, axes = torch.linalg.eigh(sample.pairs.T * excess.clamp(min=0) @ sample.pairs)
    # The excess goes as the fourth power of the width, so its root is a precision. A high power
    # of the blame leaves alone the axes that share in it only by chance.
    return axes * (mean**0.5 * (blame / blame.max()) ** 4) @ axes.T


def _noise_whitening(linear: Linearised) -> tuple[Tensor, float]:
    """A whitening by the noise alone, and the mean square of one simulation's noise under it."""
    fit, stated, statistics = linear.fit, linear.stated, len(linear.residual)
    if stated is None:
        return linear.weighed(fit.scatter, len(fit.noise) - 1)[1], statistics
    ratio = _noise_ratio(stated, fit)
    return linear.weighed(ratio * stated, torch.inf)[1], statistics * ratio / (1 + ratio)


def _noise_ratio(stated: Tensor, fit: Regression) -> float:
    """The ratio of one simulation's variance to the data's."""
    return float(torch.linalg.solve(stated, fit.scatter).diagonal().mean())


def round_size(lab: Laboratory, space: Coordinates) -> tuple[int, int]:
    """The number of pairs in a round, and of points near the centre."""
    size, statistics = len(space.start), len(lab.data.observed)
    pairs = 20 + 2 * size + min(statistics, 8 * size)
    return pairs, 3 * statistics + 16 if lab.data.covariance is None else 24


def run_together(
    searches: list[Search],
    rounds: int,
    generator: torch.Generator,
    goes_on: Callable[[Search], bool],
) -> None:
    """Advance the searches in shared launches, each until it is over or `goes_on` says no."""
    lab, space = searches[0].lab, searches[0].space
    pairs, near = round_size(lab, space)
    for _ in range(rounds):
        if not searches:
            return
        designs, sharpness = [s.design for s in searches], max(s.sharpness for s in searches)
        samples = sampled(lab, space, designs, sharpness * pairs, near, generator)
        for search, sample in zip(searches, samples):
            search.update(sample)
        searches = [search for search in searches if goes_on(search) and not search.is_over]
