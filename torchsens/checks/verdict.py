"""Compare an answer with plain runs: a quick one, then finer ones if the two seem to differ."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.checks.design import RunDesign, RunDesigner
from torchsens.checks.plain_loop import Course, Readings, run
from torchsens.sampling.paths.walker import derive
from torchsens.sampling.tallies.moments import bonferroni

# In errors, for one number. The first only calls for more work, and the second condemns.
_SUSPICIOUS, _CERTAIN = 2.8, 5.0
# What passes however sharp the comparison is, since a default step may leave a few per cent.
_VALUE_SLACK = 0.04  # of the observable's spread, and of the way that its mean has come
SLOPE_SLACK = 0.07  # of the slope
_CANCELLING = 0.01  # of the largest effect on the paths, for a slope whose parts cancel
_CURVATURE = 0.05  # of the difference between the two nudged runs
_ROUNDING = 32  # units in the last place of the value
_GRAINS = 4  # and of the state
_CLOSING = 0.05  # of a gap, or four times that of the plain number: a move that may yet close it
_ROUNDS, _PATIENCE = 3, 12  # the most refinements, and the most budgets that one may cost
_MORE_PATHS = 4
_DIRECTIONS = 4


class Claim(NamedTuple):
    """What the answer says, in float64. The slopes are of `mixture @ statistics`."""

    value: Tensor  # (k,)
    value_error: Tensor
    value_variance: Tensor  # of one path
    mixture: Tensor | None  # (m, k); None for the statistics themselves
    slopes: Tensor  # (m, entries)
    slope_errors: Tensor

    @property
    def clear(self) -> Tensor:
        """Where a slope stands out from its error."""
        return self.slopes.abs() > _CERTAIN * self.slope_errors

    def signs(self, seed: int) -> Tensor:
        """Up the first statistic's slopes, so that they add up. Random where those are unclear."""
        generator = torch.Generator().manual_seed(seed)
        drawn = torch.randn(self.slopes.shape[1], generator=generator, device="cpu")
        return torch.where(self.clear[0], self.slopes[0], drawn).sign()


class Comparison(NamedTuple):
    """Each is (k + m,): the values, and then the changes that a whole nudge makes."""

    claimed: Tensor
    claimed_error: Tensor
    plain: Tensor
    plain_error: Tensor
    slack: Tensor
    growing: Tensor  # whether the plain run's number is still on its way

    @property
    def gap(self) -> Tensor:
        return (self.plain - self.claimed).abs()

    def bound(self, errors: float) -> Tensor:
        """So many errors, raised for the number of comparisons."""
        return bonferroni(errors, len(self.plain)) * self.claimed_error.hypot(self.plain_error)

    @property
    def is_apart(self) -> Tensor:
        return self.gap > torch.hypot(self.bound(_SUSPICIOUS), self.slack)

    @property
    def suspicious(self) -> Tensor:
        """A number that is still growing may only be passing the answer by."""
        return self.is_apart | self.growing

    @property
    def intolerable(self) -> Tensor:
        """The gap that condemns the answer."""
        return self.bound(_CERTAIN) + self.slack

    def closes_in(self, coarser: "Comparison") -> Tensor:
        """Whether the gap is the plain run's own bias, as far as its last refinement shows."""
        noise = torch.hypot(self.plain_error, coarser.plain_error)
        toward = (self.plain - coarser.plain) * (self.claimed - self.plain).sign()
        return toward > 2 * noise + _CLOSING * self.gap.minimum(4 * self.plain.abs())


class Dispute(NamedTuple):
    row: int  # among the values, or among the slopes
    nudge: Tensor | None  # (entries,), if it is about a slope
    claimed: tuple[float, float]  # the number and its error
    plain: tuple[float, float]
    certain: bool  # if not, it is reason enough to try safer methods, but not to warn
    duration: float  # of the plain run, if it found the response slow; else 0

    def renewed(self, claim: Claim) -> "Dispute | None":
        """The same dispute with another answer, unless that has come at least half the way."""
        mean, error = claim.value[self.row], claim.value_error[self.row]
        if self.nudge is not None:
            mean = claim.slopes[self.row] @ self.nudge.double()
            error = claim.slope_errors[self.row] @ self.nudge.double().abs()
        gap = self.plain[0] - self.claimed[0]
        left = (self.plain[0] - float(mean)) * math.copysign(1, gap)
        stays = left > max(abs(gap) / 2, _SUSPICIOUS * math.hypot(error, self.plain[1]))
        return self._replace(claimed=(float(mean), float(error))) if stays else None


class Verdict(NamedTuple):
    paths: int
    resolution: float  # the smallest relative error that would have shown, in the sharpest slope
    settled: bool = True  # False if a gap stayed, which the plain run's own bias may explain
    dispute: Dispute | None = None


class Judge:
    def __init__(
        self,
        designer: RunDesigner,
        claim: Claim,
        seed: int,
        tick: Callable[[], None],
        leeway: float,
    ) -> None:
        """`leeway` is a relative bias that the answer may have, beside the usual slack."""
        self.designer, self.claim, self.seed, self.tick = designer, claim, seed, tick
        self.model, self.leeway, self.paths = designer.model, leeway, 0

    def verdict(self, design: RunDesign, nudge: Tensor) -> Verdict:
        """The entries are dealt into as many directions as there is time for."""
        count = max(1, min(design.pairs, _DIRECTIONS, len(nudge)))
        turns = torch.arange(len(nudge), device=nudge.device) % count
        verdicts = []
        for number in range(count):
            verdicts.append(self._along(design.course, nudge * (turns == number), number))
            if (dispute := verdicts[-1].dispute) and dispute.certain:
                return verdicts[-1]
        for own in verdicts:
            if own.dispute:
                return own
        settled = all(own.settled for own in verdicts)
        return Verdict(self.paths, min(own.resolution for own in verdicts), settled)

    def _along(self, course: Course, nudge: Tensor, number: int) -> Verdict:
        found, k = self._compare(course, nudge, number), len(self.claim.value)
        doubted, slow = found.suspicious, bool(found.growing.any())
        condemned = stubborn = torch.zeros_like(doubted)
        problem = self.model.problem
        if doubted.any() and (course.averaged or not problem.repeats):
            course = replace(course, rows=course.rows * _MORE_PATHS)
        for _ in range(_ROUNDS):
            expensive = self.designer.seconds(course.refined()) > _PATIENCE * self.designer.budget
            if not doubted.any() or (expensive and course.refinements):
                break
            course, coarser, before = course.refined(), found, condemned
            found = self._compare(course, nudge, number)
            doubted &= found.suspicious
            stubborn = doubted & found.is_apart & ~found.closes_in(coarser)
            condemned = stubborn & (found.gap > found.intolerable)
            if (condemned & before).any():
                break
        compared = slice(k if len(found.plain) > k else 0, None)
        shares = (found.intolerable / found.claimed.abs())[compared].nan_to_num(math.inf, math.inf)
        verdict = Verdict(self.paths, float(shares.min()), not doubted.any())
        if not stubborn.any():
            return verdict
        # A wrong value comes first, as it explains the rest.
        certain = bool(condemned.any())
        place = int((condemned if certain else stubborn).nonzero()[0])
        claimed, error, plain, noise = (float(own[place]) for own in found[:4])
        row, along = (place, None) if place < k else (place - k, nudge.cpu())
        wait = course.duration * slow
        dispute = Dispute(row, along, (claimed, error), (plain, noise), certain, wait)
        return verdict._replace(dispute=dispute)

    def _compare(self, course: Course, nudge: Tensor, number: int) -> Comparison:
        """Each refinement halves the nudge, and has noise of its own."""
        share, seed = 0.5**course.refinements, derive(self.seed, (number, course.refinements))
        shifts = [share * nudge, -share * nudge] if len(nudge) else [nudge]
        readings = run(self.model, course, shifts, seed, self.tick)
        self.paths += len(shifts) * course.rows
        parts = [self._values(course, readings)]
        if len(nudge):
            parts.append(self._slopes(readings, nudge.double().cpu(), share))
        return Comparison(*map(torch.cat, zip(*parts)))

    def _rounding(self, readings: Readings) -> Tensor:
        size = readings.along.abs().mean((0, 2)).amax(0)
        size = size.maximum(readings.samples.abs().mean((0, 1)))
        eps = torch.finfo(self.model.problem.zero.dtype).eps
        return _ROUNDING * eps * size + _GRAINS * readings.grain

    def _spread(self, readings: Readings) -> Tensor:
        """Of the observable. A few paths can miss a rare event that the answer has seen."""
        return readings.along[:, -1].var(1).mean(0).maximum(self.claim.value_variance).sqrt()

    def _values(self, course: Course, readings: Readings) -> Comparison:
        claim, samples = self.claim, readings.samples.mean(0)
        variance = samples.var(0).maximum(claim.value_variance)
        means = readings.along.mean((0, 2))
        # Where a long run has been says nothing of its end, which is 0 if all has died away.
        way = (means - samples.mean(0)).abs().amax(0) * (_CANCELLING if course.averaged else 1)
        slack = (_VALUE_SLACK + self.leeway) * (self._spread(readings) + way)
        # The value is the mean of the two nudged runs, which has a bias of the second order.
        bent = _CURVATURE * (readings.samples[0] - readings.samples[-1]).mean(0).abs()
        error, slack = (variance / len(samples)).sqrt(), slack + bent + self._rounding(readings)
        growing = _grows(samples, readings, slack)
        return Comparison(claim.value, claim.value_error, samples.mean(0), error, slack, growing)

    def _slopes(self, readings: Readings, nudge: Tensor, share: float) -> Comparison:
        claim = self.claim
        mixture = claim.mixture

        def mixed(values: Tensor, *, bound: bool = False) -> Tensor:
            return values if mixture is None else values @ (mixture.abs() if bound else mixture).T

        samples, along = (mixed((own[0] - own[1]) / (2 * share)) for own in readings[:2])
        parts, errors = claim.slopes * nudge, claim.slope_errors * nudge.abs()
        # The entries' errors may go together. With random signs, they seldom do so for many.
        aligned, random = errors * claim.clear[0], errors * ~claim.clear[0]
        claimed_error = errors.sum(1).minimum(aligned.sum(1) + 2 * random.norm(dim=1))
        # A few paths may have met no rare event that the answer has, and may have crossed no jump.
        missed = (claim.value_variance - 4 * readings.samples.var(1).mean(0)).clamp(min=0).sqrt()
        missed += self._spread(readings) / 10 * self.designer.simulation.may_jump
        error = (samples.std(0) + mixed(missed, bound=True)) / len(samples) ** 0.5
        effect = along.square().mean(1).sqrt().amax(0)
        slack = (SLOPE_SLACK + self.leeway) * parts.norm(dim=1).maximum(
            parts.sum(1).abs()
        ) + _CANCELLING * effect
        slack = slack + mixed(self._rounding(readings), bound=True) / share
        growing = _grows(samples, readings, slack)
        return Comparison(parts.sum(1), claimed_error, samples.mean(0), error, slack, growing)


def _grows(samples: Tensor, readings: Readings, slack: Tensor) -> Tensor:
    trends = (samples - samples.mean(0)) * readings.lateness
    return trends.mean(0).abs() > slack + _CERTAIN * trends.std(0) / len(trends) ** 0.5
