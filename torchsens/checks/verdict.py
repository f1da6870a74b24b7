"""Compare an answer with plain runs: a quick one, then finer ones if the two seem to differ."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.checks.design import RunDesign, RunDesigner
from torchsens.checks.plain_loop import Readings, RunSpec, run
from torchsens.sampling.paths.walker import derive_key
from torchsens.sampling.tallies.significance import (
    CERTAIN,
    bonferroni,
    significant_mean,
)
from torchsens.utils.rounding import rounding_of_model

_SUSPICIOUS = 2.8  # standard errors, for one number, which call for finer runs
# Gaps that pass however precise the comparison is, as a default step may leave a few per cent.
_VALUE_SLACK = 0.04  # of the observable's spread, and of the distance that its mean has moved
SLOPE_SLACK = 0.07  # of the slope
_CANCELLING = 0.01  # of the largest effect on the paths, for a slope whose parts cancel
_CURVATURE = 0.05  # of the difference between the two nudged runs
_GRAINS = 4  # and of the state
# If a refinement closes this share of a gap, or of four times the plain number, more may close it.
_CLOSING = 0.05
_ROUNDS, _PATIENCE = 3, 12  # the most refinements, and the most that one may cost, in budgets
_MORE_PATHS = 4  # times, once a number is in doubt
_DIRECTIONS = 4  # the most along which the slopes are checked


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
        return self.slopes.abs() > CERTAIN * self.slope_errors

    def signs(self, seed: int) -> Tensor:
        """Signs for a nudge: those of the first statistic's slopes, so that their effects add up.

        They are random where a slope does not stand out from its error.
        """
        generator = torch.Generator().manual_seed(seed)
        drawn = torch.randn(self.slopes.shape[1], generator=generator, device="cpu")
        return torch.where(self.clear[0], self.slopes[0], drawn).sign()


class Comparison(NamedTuple):
    """An answer beside a plain run.

    Each field is (k + m,): the values, and then the changes that a whole nudge makes.
    """

    claimed: Tensor
    claimed_error: Tensor
    plain: Tensor
    plain_error: Tensor
    slack: Tensor  # the gap that is tolerated beside the noise
    growing: Tensor  # whether the plain run's number still has a trend

    @property
    def gap(self) -> Tensor:
        return (self.plain - self.claimed).abs()

    def bound(self, errors: float) -> Tensor:
        """So many standard errors of the gap, with Bonferroni's correction."""
        return bonferroni(errors, len(self.plain)) * self.claimed_error.hypot(self.plain_error)

    @property
    def is_apart(self) -> Tensor:
        return self.gap > torch.hypot(self.bound(_SUSPICIOUS), self.slack)

    @property
    def suspicious(self) -> Tensor:
        """Where the two differ, or the plain number has a trend and so may agree only by chance."""
        return self.is_apart | self.growing

    @property
    def intolerable(self) -> Tensor:
        """The gap beyond which the answer fails."""
        return self.bound(CERTAIN) + self.slack

    def closes_in(self, coarser: "Comparison") -> Tensor:
        """Whether the gap is the plain run's own bias, as far as its last refinement shows.

        That bias may change sign as it shrinks, as a damped oscillation's does.
        """
        noise = torch.hypot(self.plain_error, coarser.plain_error)
        closed = coarser.gap - self.gap
        return closed > 2 * noise + _CLOSING * self.gap.minimum(4 * self.plain.abs())


class Dispute(NamedTuple):
    """A number on which the answer and the plain runs differ, even after refinement."""

    row: int  # among the values, or among the slopes
    nudge: Tensor | None  # (entries,), if it is about a slope
    claimed: tuple[float, float]  # the number and its error
    plain: tuple[float, float]
    certain: bool  # if not, it is reason enough to try safer methods, but not to warn
    duration: float  # of the plain run, if it found the response slow; else 0

    def renewed(self, claim: Claim) -> "Dispute | None":
        """The same dispute with a new answer, or None if that has closed at least half the gap."""
        mean, error = claim.value[self.row], claim.value_error[self.row]
        if self.nudge is not None:
            mean = claim.slopes[self.row] @ self.nudge.double()
            error = claim.slope_errors[self.row] @ self.nudge.double().abs()
        gap = self.plain[0] - self.claimed[0]
        remaining = (self.plain[0] - float(mean)) * math.copysign(1, gap)
        stays = remaining > max(abs(gap) / 2, _SUSPICIOUS * math.hypot(error, self.plain[1]))
        return self._replace(claimed=(float(mean), float(error))) if stays else None


class Verdict(NamedTuple):
    paths: int
    resolution: float  # the least relative error that would have shown, in the best resolved slope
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
        """The verdict on all entries, which are dealt among as many directions as time allows."""
        count = max(1, min(design.pairs, _DIRECTIONS, len(nudge)))
        turns = torch.arange(len(nudge), device=nudge.device) % count
        verdicts = []
        for number in range(count):
            verdicts.append(self._along(design.course, nudge * (turns == number), number))
            if (dispute := verdicts[-1].dispute) and dispute.certain:
                return verdicts[-1]
        for verdict in verdicts:
            if verdict.dispute:
                return verdict
        settled = all(verdict.settled for verdict in verdicts)
        return Verdict(self.paths, min(verdict.resolution for verdict in verdicts), settled)

    def _along(self, course: RunSpec, nudge: Tensor, number: int) -> Verdict:
        """The verdict along one direction. The plain run is refined while a number is in doubt."""
        comparison, k = self._compare(course, nudge, number), len(self.claim.value)
        doubted, slow = comparison.suspicious, bool(comparison.growing.any())
        refuted = persistent = torch.zeros_like(doubted)
        problem = self.model.problem
        if doubted.any() and (course.averaged or not problem.repeats):
            course = replace(course, rows=course.rows * _MORE_PATHS)
        for _ in range(_ROUNDS):
            expensive = self.designer.seconds(course.refined()) > _PATIENCE * self.designer.budget
            if not doubted.any() or (expensive and course.refinements):
                break
            course, coarser, refuted_before = course.refined(), comparison, refuted
            comparison = self._compare(course, nudge, number)
            doubted &= comparison.suspicious
            persistent = doubted & comparison.is_apart & ~comparison.closes_in(coarser)
            refuted = persistent & (comparison.gap > comparison.intolerable)
            if (refuted & refuted_before).any():
                break
        compared = slice(k if len(comparison.plain) > k else 0, None)
        shares = (comparison.intolerable / comparison.claimed.abs())[compared]
        shares = shares.nan_to_num(math.inf, math.inf)
        verdict = Verdict(self.paths, float(shares.min()), not doubted.any())
        if not persistent.any():
            return verdict
        # A wrong value comes first, as it explains the rest.
        certain = bool(refuted.any())
        place = int((refuted if certain else persistent).nonzero()[0])
        claimed, error, plain, noise = (float(field[place]) for field in comparison[:4])
        row, direction = (place, None) if place < k else (place - k, nudge.cpu())
        wait = course.duration * slow
        dispute = Dispute(row, direction, (claimed, error), (plain, noise), certain, wait)
        return verdict._replace(dispute=dispute)

    def _compare(self, course: RunSpec, nudge: Tensor, number: int) -> Comparison:
        """Make the plain runs at ± the nudge. Each refinement halves it, and has new noise."""
        share, seed = 0.5**course.refinements, derive_key(self.seed, (number, course.refinements))
        shifts = [share * nudge, -share * nudge] if len(nudge) else [nudge]
        readings = run(self.model, course, shifts, seed, self.tick)
        self.paths += len(shifts) * course.rows
        parts = [self._values(course, readings)]
        if len(nudge):
            parts.append(self._slopes(readings, nudge.double().cpu(), share))
        return Comparison(*map(torch.cat, zip(*parts)))

    def _rounding(self, readings: Readings) -> Tensor:
        """The error that rounding may leave in the value."""
        size = readings.along.abs().mean((0, 2)).amax(0)
        size = size.maximum(readings.samples.abs().mean((0, 1)))
        return rounding_of_model(self.model.problem.zero.dtype) * size + _GRAINS * readings.grain

    def _spread(self, readings: Readings) -> Tensor:
        """The observable's deviation. At least the answer's, as few paths can miss rare events."""
        return readings.along[:, -1].var(1).mean(0).maximum(self.claim.value_variance).sqrt()

    def _values(self, course: RunSpec, readings: Readings) -> Comparison:
        claim, samples = self.claim, readings.samples.mean(0)
        variance = samples.var(0).maximum(claim.value_variance)
        means = readings.along.mean((0, 2))
        # A long run's transient says nothing of its average, which is 0 if all motion dies away.
        share = _CANCELLING if course.averaged else 1
        travelled = (means - samples.mean(0)).abs().amax(0) * share
        slack = (_VALUE_SLACK + self.leeway) * (self._spread(readings) + travelled)
        # The value is the mean of the two nudged runs, which has a bias of the second order.
        curvature = _CURVATURE * (readings.samples[0] - readings.samples[-1]).mean(0).abs()
        error = (variance / len(samples)).sqrt()
        slack = slack + curvature + self._rounding(readings)
        growing = _grows(samples, readings, slack)
        return Comparison(claim.value, claim.value_error, samples.mean(0), error, slack, growing)

    def _slopes(self, readings: Readings, nudge: Tensor, share: float) -> Comparison:
        claim = self.claim
        mixture = claim.mixture

        def mixed(values: Tensor, *, bound: bool = False) -> Tensor:
            return values if mixture is None else values @ (mixture.abs() if bound else mixture).T

        samples, along = (mixed((runs[0] - runs[1]) / (2 * share)) for runs in readings[:2])
        parts, errors = claim.slopes * nudge, claim.slope_errors * nudge.abs()
        # The entries' errors may be correlated. Under random signs, many seldom add up in full.
        aligned, random = errors * claim.clear[0], errors * ~claim.clear[0]
        claimed_error = errors.sum(1).minimum(aligned.sum(1) + 2 * random.norm(dim=1))
        # A few paths may have met no rare event that the answer has, and may have crossed no jump.
        missed = (claim.value_variance - 4 * readings.samples.var(1).mean(0)).clamp(min=0).sqrt()
        missed += self._spread(readings) / 10 * self.designer.simulation.may_jump
        error = (samples.std(0) + mixed(missed, bound=True)) / len(samples) ** 0.5
        effect = along.square().mean(1).sqrt().amax(0)
        size = parts.norm(dim=1).maximum(parts.sum(1).abs())
        slack = (SLOPE_SLACK + self.leeway) * size + _CANCELLING * effect
        slack = slack + mixed(self._rounding(readings), bound=True) / share
        growing = _grows(samples, readings, slack)
        return Comparison(parts.sum(1), claimed_error, samples.mean(0), error, slack, growing)


def _grows(samples: Tensor, readings: Readings, slack: Tensor) -> Tensor:
    """Where the samples have a trend in time that neither slack nor noise explains."""
    trends = (samples - samples.mean(0)) * readings.lateness
    return significant_mean(trends, CERTAIN, slack) != 0
