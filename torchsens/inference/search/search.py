"""Move a design toward the data, and let it narrow to the parameters' errors."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.gauss_newton import WIDTH, Linearised
from torchsens.inference.search.regression import Design, Regression, Sample, sampled
from torchsens.inference.simulation.laboratory import Laboratory

_SHRINKING, _GROWTH = 4.0, 4.0  # the most by which a width changes in a round
_STEADY = 1.7  # and the least that counts as a change
_PATIENCE = 12  # rounds for which a design that is in place may go on changing its widths
_RETREATS = 6  # in a row
_FAILURES = 0.05  # the share of pairs that may fail, or be far from linear
_BLURRED, _SHARPEST = 0.2, 4  # noise in the slopes that could hide one, and the most more pairs
_NOISY = 2.0  # times the stated covariance, past which more simulations are pooled


class Search:
    def __init__(self, lab: Laboratory, space: Coordinates, design: Design) -> None:
        self.lab, self.space, self.design = lab, space, design
        self.last: Linearised | None = None  # of the last design that was accepted
        self.rested = self.has_just_retreated = self.has_just_pooled = False
        self.may_pool = True  # more simulations at each point, in this and all later rounds
        self.sharpness = 1  # times the usual pairs in a round, and the usual linearity
        self._retreats = self._in_place = 0

    @staticmethod
    def starting(lab: Laboratory, space: Coordinates, u: Tensor) -> "Search":
        axes = torch.diag(space.first_width)
        return Search(lab, space, Design(space.inside(u, axes), axes))

    def resumed(self, sharper: Linearised | None = None) -> "Search":
        """Afresh, from this design or from the step of a `sharper` regression on it."""
        design = self.design
        if sharper:
            design = design._replace(
                centre=design.at(sharper.allowed(sharper.step(self.radius / 2)))
            )
        search = Search(self.lab, self.space, design)
        search.sharpness, search.may_pool = self.sharpness, self.may_pool
        return search

    @property
    def is_over(self) -> bool:
        return self.rested or self._retreats >= _RETREATS

    @property
    def radius(self) -> float:
        return 1 + len(self.space.start) ** 0.5

    def update(self, sample: Sample) -> None:
        fit, self.has_just_pooled = Regression.of(sample), False
        self.has_just_retreated = fit is None or self._is_worse(fit)
        if fit is None or self.has_just_retreated:
            return self._retreat()
        self.last = linear = Linearised(self.lab, self.space, self.design, fit, exact=False)
        self._retreats, heat = 0, linear.heat(linear.optimum)
        is_damped = float(linear.allowed(linear.optimum).norm()) > self.radius
        # Failures across the design tell of an edge nearby, and bias the slopes.
        step = linear.step(self.radius) * fit.sound.double().mean() ** 3

        bending = _bending(linear, sample, self.sharpness)
        if self._in_place and heat == 1:  # width along what is unfelt now only blurs the rest
            bending += torch.linalg.matrix_norm(bending, 2) * linear.unfelt @ linear.unfelt.T
        widths, axes = _widths(linear, step, bending)
        stretch = step * 2 / self.radius * is_damped  # so that the steps down a long way can grow
        taken = self._move(step, axes * widths**2 @ axes.T + torch.outer(stretch, stretch))

        squared_errors = taken @ (linear.information / heat + linear.prior) @ taken
        if linear.unfelt.numel() and linear.edge > _BLURRED and self.sharpness < _SHARPEST:
            self.sharpness *= 2
        elif not is_damped and squared_errors <= 1 + len(taken):
            self._stay(linear, is_steady=bool(widths.log().abs().max().exp() < _STEADY))

    def _move(self, step: Tensor, covariance: Tensor) -> Tensor:
        """To the next design. Both are in units of this one, as is the step that it returns."""
        before = self.design
        axes = before.axes @ torch.linalg.cholesky(covariance)
        self.design = Design(self.space.inside(before.at(step), axes), axes)
        return torch.linalg.solve(before.axes, self.design.centre - before.centre)

    def _stay(self, linear: Linearised, *, is_steady: bool) -> None:
        """The step was within the errors. It rests if its widths and its noise will do, too."""
        self._in_place += 1
        is_steady |= self._in_place > _PATIENCE
        # A misfit that shows through the present noise needs a wider design, and not less noise.
        if (is_steady or linear.heat(linear.optimum) == 1) and self._pools_more(linear):
            self.has_just_pooled, self.last = True, None  # whose weights no longer hold
        else:
            self.rested = is_steady

    def _is_worse(self, fit: Regression) -> bool:
        """By half the misfit, and by more than the noise of so many statistics could explain."""
        if not (last := self.last):
            return False
        points, means = [last.design.centre, self.design.centre], [last.fit.mean, fit.mean]
        before, now = last.cost(torch.stack(points), torch.stack(means)).tolist()
        return now - before > float(last.residual.square().sum()) / 2 + len(fit.mean) + 8

    def _retreat(self) -> None:
        """Half as far from the last design, and half as wide."""
        self._retreats += 1
        if not (last := self.last):
            self.design = self.design._replace(axes=self.design.axes / _SHRINKING)
            return
        share = 0.5**self._retreats
        z = last.step(share * min(self.radius, float(last.optimum.norm())) + 1e-300)
        self.design = Design(last.design.at(last.allowed(z)), last.design.axes * share)

    def _pools_more(self, linear: Linearised) -> bool:
        stated = linear.stated
        if stated is None or not self.may_pool:
            return False
        ratio = _noise_ratio(stated, linear.fit) / linear.heat(linear.optimum)
        return ratio > _NOISY and self.lab.pool_more(ratio / _NOISY)


def _widths(linear: Linearised, z: Tensor, bending: Tensor) -> tuple[Tensor, Tensor]:
    """Of the next design, along its axes, in units of this one.

    It is as wide as the errors, which a large misfit widens. But it stays where the summaries are
    nearly linear and paths come through, and it does not grow for ever along what is unfelt.
    """
    within = linear.design.axes / linear.space.widest(linear.design.at(z))[:, None]
    precision = ((linear.information + linear.doubt) / linear.heat(z) + linear.prior) / WIDTH**2
    precision = precision + bending + within.T @ within
    precisions, axes = torch.linalg.eigh(precision)
    return precisions.clamp(_GROWTH**-2, _SHRINKING**2).rsqrt(), axes


def _bending(linear: Linearised, sample: Sample, sharpness: int) -> Tensor:
    """A precision that is 1 along the direction in which the design has just reached its limit."""
    fit, statistics = linear.fit, len(linear.residual)
    whitening, noise = _against_noise(linear)
    gap = linear.observed - fit.mean
    # Far from the data, a design need only be linear beside what it does, and the way still to go.
    far = min(float((whitening @ part).square().sum()) for part in (gap, fit.slopes))
    allowed = max(noise / 2, (statistics / 2 + 3) / sharpness) + far / 8
    left = (torch.stack([fit.even, fit.odd]) @ whitening.T).square().sum((0, 2))
    excess = torch.full_like(sample.pairs[:, 0], 1 / _FAILURES)
    # What each pair has beyond its noise, with a margin for the noise being itself measured.
    excess[fit.sound] = ((left - 1.3 * noise) / allowed).clamp(max=1 / _FAILURES)
    if (mean := float(excess.mean())) <= 0:
        return torch.zeros_like(linear.prior)
    blame, axes = torch.linalg.eigh(sample.pairs.T * excess.clamp(min=0) @ sample.pairs)
    # The excess goes as the fourth power of the width, so its root is a precision. A high power
    # of the blame leaves alone the axes that share in it only by chance.
    return axes * (mean**0.5 * (blame / blame.max()) ** 4) @ axes.T


def _against_noise(linear: Linearised) -> tuple[Tensor, float]:
    """A whitening that holds no curvature, and the mean square of one simulation's noise in it."""
    fit, stated, statistics = linear.fit, linear.stated, len(linear.residual)
    if stated is None:
        return linear.weighed(fit.scatter, len(fit.noise) - 1)[1], statistics
    ratio = _noise_ratio(stated, fit)
    return linear.weighed(ratio * stated, torch.inf)[1], statistics * ratio / (1 + ratio)


def _noise_ratio(stated: Tensor, fit: Regression) -> float:
    """Of one simulation's variance to the data's."""
    return float(torch.linalg.solve(stated, fit.scatter).diagonal().mean())


def round_size(lab: Laboratory, space: Coordinates) -> tuple[int, int]:
    """Its pairs, and its points near the centre."""
    size, statistics = len(space.start), len(lab.data.observed)
    pairs = 20 + 2 * size + min(statistics, 8 * size)
    return pairs, 3 * statistics + 16 if lab.data.covariance is None else 24


def run_together(
    searches: list[Search],
    rounds: int,
    generator: torch.Generator,
    goes_on: Callable[[Search], bool],
) -> None:
    """`goes_on` is asked of each search after each of its rounds."""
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
