"""Choose the short segment by which a call advances a living ensemble, by its measured error.

A segment's derivative starts from zero, so it misses whatever responds more slowly than the segment
lasts. That bias is measured against a segment twice as long, and against the plan's long paths. The
second matters: a response that is far too slow for both segments hardly shows in their difference.
"""

import functools
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.drivers.training.bias_tuning import RTOL, measured_entries
from torchsens.errors import DivergenceError
from torchsens.estimators import Pathwise
from torchsens.model import Problem, Wrt
from torchsens.model.entry_sizes import SIZE_OF_ZERO
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.paths.derivatives import group_for, sampler_for
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import round_up
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, debiased, gradient_of, soft_threshold
from torchsens.sampling.tallies.moments import Moments, Tally
from torchsens.sampling.tallies.significance import LIKELY, significant
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.pilots.spring_strength import PREMIUM, score
from torchsens.warmup.tuning import wants_strength

PILOT_PATHS = 256
_BLOCKS = 4  # in a segment, of which the second half is averaged
_CALL_SECONDS = 5e-3  # what a call costs apart from its steps
_LEAST_WORK = 0.25  # of that, below which a shorter segment would save nothing
# Shares of the largest effect, between which a bias may be half of a call's noise. The first grows
# to 3% if the model's rates fall by a fifth before the next measurement.
_LEAST_BIAS, _MOST_BIAS = 0.0125, 0.25
_TWICE = 4 / 3  # the bias, in differences from twice the length, which is taken to leave a quarter
_MORE_PATHS = 4  # times, for the segments that are so short that those cost little
_FEWEST_EVENTS = 8  # expected in one call, if the observable jumps
_SPRING_MEMORIES = 8  # over which two strengths are compared
_POOLED = 8  # measurements, over which the differences are averaged


class Segment(NamedTuple):
    duration: float
    bare: bool = False  # whether a bare tangent takes the place of the spring

    def of(self, simulation: Simulation) -> Simulation:
        """The simulation over this segment, with a weight that forgets nothing within it."""
        half = _BLOCKS // 2
        readout = WindowedAverage(self.duration / _BLOCKS, half, half, [2 * _BLOCKS])
        if self.bare:
            simulation = replace(simulation, estimator=Pathwise(), slip=0.0, gain=False, centre=0.0)
        return replace(simulation, readout=readout)


class Choice(NamedTuple):
    segment: Segment
    raw: Moments  # of the numbers that its paths average


def seconds_of(sampler: Sampler, paths: int) -> float:
    """The time that a call with this sampler takes, from counts of operations."""
    return _CALL_SECONDS + sampler.simulation.steps * _step_seconds(sampler, paths)


def _step_seconds(sampler: Sampler, paths: int) -> float:
    kernel = sampler.walker.kernel
    return sampler.walks * kernel.sweep * (kernel.overhead + kernel.seconds * paths)


def durations_for(simulation: Simulation, sampler: Sampler, paths: int) -> list[float]:
    """The lengths worth trying, from the shortest. They double, up to half of a long path."""
    problem, step = simulation.problem, simulation.stepper.step
    span = problem.found.reduction.span if problem.found.reduction else 0.0
    cheap = step * _LEAST_WORK * _CALL_SECONDS / _step_seconds(sampler, paths)
    duration, durations = sum(leg.duration for leg in simulation.readout.legs) / 2, set()
    while duration >= max(_BLOCKS * step, 2 * span, cheap):
        block = problem.timeline.whole(step * round(duration / _BLOCKS / step))
        durations.add(_BLOCKS * block)
        duration /= 2
    return sorted(durations)


def _pilot(simulation: Simulation, wrt: Wrt, key: int, paths: int) -> tuple[Tally, float]:
    """The tally of at least so many paths, and its cost in seconds."""
    sampler = sampler_for(simulation, wrt, "auto", group_for(paths))
    paths = round_up(max(paths, 2 * sampler.group), sampler.group)
    return sampler.tally(key, paths), seconds_of(sampler, paths)


def spring_holds(call: Call, simulation: Simulation) -> bool:
    """Whether a spring that pilots chose still outruns the errors: twice as strong is no better."""
    if not wants_strength(simulation):
        return True
    wrt, duration = measured_entries(call, simulation), _SPRING_MEMORIES * simulation.memory
    duration = _BLOCKS * simulation.problem.timeline.whole(duration / _BLOCKS)

    paths = simulation.problem.pilot_paths(PILOT_PATHS)

    def measure(strength: float) -> Tally:
        trial = Segment(duration).of(replace(simulation, strength=strength))
        return _pilot(trial, wrt, 0, paths)[0]

    present, stronger = (score(measure, factor * simulation.strength)[0] for factor in (1, 2))
    return present <= PREMIUM * stronger


class _Gaps(NamedTuple):
    """The slopes of some longer runs less those of a segment: (runs, k, entries)."""

    mean: Tensor
    noise: Tensor
    measurements: int = 1

    @staticmethod
    def between(short: Tally, longer: list[Tally]) -> "_Gaps":
        means = torch.stack([tally.mean[0] - short.mean[0] for tally in longer])
        noises = torch.stack([tally.stderr[0].hypot(short.stderr[0]) for tally in longer])
        return _Gaps(gradient_of(means), gradient_of(noises))

    def after(self, earlier: "_Gaps") -> "_Gaps":
        """Pooled with earlier ones, which fade. They are dropped if they are clearly unlike."""
        change, error = self.mean - earlier.mean, self.noise.hypot(earlier.noise)
        if significant(change, error, LIKELY, change.numel()).any():
            return self
        count = min(earlier.measurements + 1, _POOLED)
        noise = self.noise.hypot((count - 1) * earlier.noise) / count
        return _Gaps(earlier.mean.lerp(self.mean, 1 / count), noise, count)


class SegmentChooser:
    """Measures the segments anew each time that it is asked, and pools their biases."""

    def __init__(self, durations: list[float], paths: int) -> None:
        self.durations, self.paths = durations, paths
        self.seconds = 0.0  # that the last choice took
        self._gaps: dict[float, _Gaps] = {}

    def forget(self) -> None:
        """Drop the earlier measurements, as the model has moved too far for them to count."""
        self._gaps.clear()

    def choose(self, call: Call, simulation: Simulation, key: int) -> Choice | None:
        """The shortest segment whose bias is small, or hidden by a call's noise; if there is one.

        The pool of `simulation` must have settled at the present parameters.
        """
        problem, wrt, self.seconds = simulation.problem, measured_entries(call, simulation), 0.0

        # No fewer than a call has, so that a bias which goes unseen is small beside its noise.
        paths = max(problem.pilot_paths(PILOT_PATHS), round_up(self.paths, 32))

        def tally_of(trial: Simulation) -> Tally:
            is_cheap = 4 * _MORE_PATHS * trial.steps <= simulation.steps
            tally, seconds = _pilot(trial, wrt, key, paths * (_MORE_PATHS if is_cheap else 1))
            self.seconds += seconds
            return tally

        if simulation.estimator and simulation.estimator.center:
            brief = Segment(max(self.durations[-1] / 4, self.durations[0]))
            centre = _raw(tally_of(brief.of(simulation))).mean
            simulation = replace(simulation, centre=centre.flatten().tolist())

        @functools.cache
        def sampled(duration: float) -> tuple[Segment, Tally]:
            """With no spring if that has less variance, as it has until errors have grown."""
            segment, bare = Segment(duration), Segment(duration, bare=True)
            tally = tally_of(segment.of(simulation))
            if wants_strength(simulation):
                with suppress(DivergenceError):
                    if _is_better(without := tally_of(bare.of(simulation)), tally):
                        return bare, without
            return segment, tally

        long = tally_of(simulation)
        effect = _largest_effect(problem, wrt, long)
        for duration, twice in zip(self.durations, [*self.durations[1:], None]):
            segment, tally = sampled(duration)
            gaps = _Gaps.between(tally, [sampled(twice)[1] if twice else long, long])
            if duration in self._gaps:
                gaps = gaps.after(self._gaps[duration])
            self._gaps[duration] = gaps
            if self._sees_enough(simulation, tally) and self._is_accurate(tally, gaps, effect):
                return Choice(segment, _raw(tally))
        return None

    def _sees_enough(self, simulation: Simulation, tally: Tally) -> bool:
        """Whether a call's paths will meet the rare events that the result rests on."""
        # An event's kurtosis is about 1 / its chance.
        kurtosis = tally.kurtosis[0, :, 0]
        met = (kurtosis > 0) & (kurtosis < 3 + self.paths / _FEWEST_EVENTS)
        return simulation.smooth or bool(met.all())

    def _is_accurate(self, tally: Tally, gaps: _Gaps, effect: Tensor) -> bool:
        to_twice, to_long = (
            debiased(soft_threshold(mean, noise), noise) for mean, noise in zip(*gaps[:2])
        )
        bias = to_long.maximum(_TWICE * to_twice)
        noise = (gradient_of(tally.variance[0]) / self.paths).sqrt()
        allowed = (noise / 2).clamp(_LEAST_BIAS * effect, _MOST_BIAS * effect)
        return bool((bias <= allowed).all())


def _largest_effect(problem: Problem, wrt: Wrt, long: Tally) -> Tensor:
    """The largest effect, as a slope of each entry.

    A weight that is passing through zero is small, yet matters as much as one that is at zero.
    """
    by_size = Tolerance(relative=RTOL).about(problem, wrt).settled(problem)
    assert by_size.sizes is not None
    as_at_zero = replace(by_size, sizes=by_size.sizes.clamp(min=SIZE_OF_ZERO))
    summary = Summary.of(long, 0)
    return gradient_of(by_size.of(summary).minimum(as_at_zero.of(summary))) / RTOL


def _is_better(bare: Tally, with_spring: Tally) -> bool:
    """The heavier a bare tangent's tails, the more of its variance a pilot misses."""
    variance, kurtosis = score(lambda _: bare, 0)
    spring_variance, spring_kurtosis = score(lambda _: with_spring, 0)
    return variance * max(kurtosis, spring_kurtosis) <= spring_variance * spring_kurtosis


def _raw(tally: Tally) -> Moments:
    """The moments of what the paths average, before any function of the means."""
    return tally.moments.get("raw", tally.moments["value"])
