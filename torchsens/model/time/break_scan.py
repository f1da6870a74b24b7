"""Find a model's timeline, by a fine scan in t and from the comparisons that the model makes.

The scan finds any jump that changes the value between two of its points. A pulse can fall between
them. Bisection finds it if a comparison, a rounding or an `abs` behind it differs at the two.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import Theta
from torchsens.model.smoothness.bisection import Intervals, bisect
from torchsens.model.smoothness.comparisons import Outcomes
from torchsens.model.time.timeline import Timeline
from torchsens.utils.rounding import MODEL_ULPS

_POINTS, _PYTHON_POINTS, _BRANCH_POINTS = 2**14, 2**11, 2**7
_COLUMNS = 64  # a wider result is summed
_SUMS = 61  # into this many columns: a prime, so that a grid's waves do not cancel
_UNRESOLVED = 0.01  # the error of cubic interpolation that a step may leave, relative to the range


class Probe:
    """One of the model's functions at a few fixed states, as a function of time."""

    def __init__(
        self, part: PureFunction, theta: Theta, x: Tensor, columns: int = _COLUMNS
    ) -> None:
        self.part, self.theta, self.x = part, theta, x
        # A function's trace works under `vmap`, even if the function itself does not.
        self.traced = part.strategy.flat is not None and not part.rows
        self.mapped = not (part.recording.python_read or self.traced)
        self.width = len(x) * part.example[0].numel()
        self.summed, self.chunk = self.width > columns, max(1, 2**20 // self.width)

    def _each(self, function: Any, times: Tensor) -> Tensor:
        """`function(call, t)` for each time, where `call(t)` is the model's function."""
        part, times = self.part, times.to(self.x)

        def call(t: Tensor) -> Tensor:
            return part.function(t.clone(), self.x.clone()).detach()

        def every() -> Tensor:
            if self.mapped:
                try:
                    return torch.func.vmap(partial(function, call), chunk_size=self.chunk)(times)
                except USER_ERRORS:
                    self.mapped = False
            return torch.stack([function(call, t) for t in times])

        return part.capture.call(self.theta, every).double().cpu()

    def values(self, times: Tensor) -> Tensor:
        """(times, columns): the function's values, with 0 for any that is not finite."""

        def value(call: Any, t: Tensor) -> Tensor:
            numbers = call(t).reshape(-1)
            if not self.summed:
                return numbers
            padded = torch.nn.functional.pad(numbers.nan_to_num(0, 0, 0), (0, -self.width % _SUMS))
            return padded.view(-1, _SUMS).sum(0)

        if not self.traced:
            return self._each(value, times).nan_to_num(0, 0, 0)
        at = partial(value, lambda t: self.part(self.theta, t, self.x))
        found = torch.func.vmap(at, chunk_size=self.chunk)(times.to(self.x))
        return found.double().cpu().nan_to_num(0, 0, 0)

    def marks(self, times: Tensor) -> Tensor:
        """(times, 1): equal where the model's comparisons of the time all go the same way."""
        paths = len(self.x) if "x" in self.part.recording.branches_on else -1

        def mark(call: Any, t: Tensor) -> Tensor:
            with Outcomes(self.part.capture, self.theta, paths, by_path=False) as outcomes:
                call(t)
            return t.new_zeros(1, dtype=torch.float64) + outcomes.mark

        return self._each(mark, times)


def scan(probe: Probe, timeline: Timeline, *, jointly: bool = False) -> tuple[Timeline, bool]:
    """The timeline with this function's findings added, and whether it has too many jumps.

    If the states are judged `jointly`, a step need not resolve a forcing that hardly reaches one.
    """
    times = _grid(probe, timeline)
    values = probe.values(times)
    singular = _is_singular(values) and not jointly
    if singular or (jointly and timeline.singular):
        times, values = (series[: -(len(series) // 64)] for series in (times, values))
    rounding = _rounding(timeline, values)
    found = _steep_changes(probe, timeline, times, values, rounding)
    if "t" in probe.part.recording.branches_on:
        found = [*_switches(probe, timeline, times, rounding), *found]
    timeline, too_many = with_breaks(timeline, found)
    ranges = values.amax(0) - values.amin(0)
    if jointly and not probe.summed:
        ranges = ranges.view(len(probe.x), -1).amax(0).repeat(len(probe.x))
    allowed = _UNRESOLVED * ranges + 10 * rounding
    rate = 0.0 if singular else _rate(times, values, timeline.breaks, allowed)
    singular |= timeline.singular
    return replace(timeline, rate=max(rate, timeline.rate), singular=singular), too_many


def switches(probe: Probe, timeline: Timeline) -> list[float]:
    """The times of the jumps that comparisons of the time make. This needs no fine scan."""
    times = _grid(probe, timeline, _BRANCH_POINTS)
    return _switches(probe, timeline, times, rounding_over(probe, timeline))


def rounding_over(probe: Probe, timeline: Timeline) -> Tensor:
    """(columns,): the rounding of the function's values, from a coarse scan."""
    return _rounding(timeline, probe.values(_grid(probe, timeline, _BRANCH_POINTS)))


def with_breaks(timeline: Timeline, found: list[float]) -> tuple[Timeline, bool]:
    """The timeline with these breaks too, unless they are too many, and whether they are."""
    # A time that the user named stands for any that was found beside it.
    named = torch.tensor([-timeline.T, *timeline.breaks], dtype=torch.float64, device="cpu")
    found = [t for t in found if (named - t).abs().min() > 2 * timeline.margin(t)]
    breaks = timeline.merged([*timeline.breaks, *found])
    too_many = len(breaks) > max(limits.BREAKS, len(timeline.breaks))
    return timeline if too_many else replace(timeline, breaks=breaks), too_many


def _grid(probe: Probe, timeline: Timeline, points: int = 0) -> Tensor:
    most, T = _POINTS if probe.mapped or probe.traced else _PYTHON_POINTS, timeline.T
    points = points or max(512, min(most, 2 ** (24 - probe.width.bit_length())))
    times = torch.linspace(0, T, points + 1, dtype=torch.float64, device="cpu")
    return times.clamp(timeline.margin(0), T - timeline.margin(T))


def _rounding(timeline: Timeline, values: Tensor) -> Tensor:
    return MODEL_ULPS * timeline.eps * values.abs().amax(0)


def _switches(probe: Probe, timeline: Timeline, times: Tensor, rounding: Tensor) -> list[float]:
    """The times at which the outcome of some comparison changes, and the value jumps."""
    stride = 1 if probe.mapped else max(1, round(len(times) / _BRANCH_POINTS))
    times, marks = times[::stride], probe.marks(times[::stride])

    def marks_at(_: Tensor, t: Tensor) -> Tensor:
        return probe.marks(t)

    def is_done(intervals: Intervals) -> Tensor:
        return _is_instant(timeline, intervals) | (len(intervals.low) > 4 * limits.BREAKS)

    whole = Intervals.between(times[:-1], times[1:], marks[:-1], marks[1:])
    flipping = bisect(marks_at, whole, is_done, both=True)
    # If they were too many to follow all, one in each interval still shows whether they jump.
    flips = bisect(marks_at, flipping, partial(_is_instant, timeline)).middle
    return flips[jumps_at(probe, timeline, flips, rounding).any(1)].tolist()


def _is_singular(values: Tensor) -> bool:
    """Whether the values grow without bound toward T."""
    size, last = values.abs(), len(values) // 64
    rising = size[-last // 2] > 1.2 * size[-last]
    return bool((rising & (size[-1] > 100 * size[:-last].amax(0))).any())


def _steep_changes(
    probe: Probe, timeline: Timeline, times: Tensor, values: Tensor, rounding: Tensor
) -> list[float]:
    """The times of jumps and steep ramps, by bisection between the points of the scan.

    A ramp counts if it is about as narrow as the gap between two points, which no step resolves.
    """
    gaps = values.diff(dim=0).abs()
    adjacent = torch.minimum(torch.cat([gaps[1:2], gaps[:-1]]), torch.cat([gaps[1:], gaps[-2:-1]]))
    suspect = (gaps > 3 * adjacent) & (gaps > 10 * rounding)
    ends = values[:-1].where(suspect, torch.nan), values[1:]
    whole, is_instant = (
        Intervals.between(times[:-1], times[1:], *ends),
        partial(_is_instant, timeline),
    )
    found = bisect(lambda _, t: probe.values(t), whole, is_instant, share=0.75)
    middles, widths, sudden = found.middle, found.high - found.low, is_instant(found)
    # Right on its jump a function may be halfway, as sign(t − s) is, and that ends a bisection.
    sudden[~sudden] = jumps_at(probe, timeline, middles[~sudden], rounding).any(1)
    # A ramp that is steep but smooth gets a piece of its own.
    ramps = ~sudden & (jumps_at(probe, timeline, middles, rounding, widths).any(1))
    edges = ((middles + side * widths)[ramps] for side in (-8, 8))
    return torch.cat([middles[sudden], *edges]).tolist()


def _is_instant(timeline: Timeline, intervals: Intervals) -> Tensor:
    return intervals.high - intervals.low < _margins(timeline, intervals.middle) / 4


def _margins(timeline: Timeline, times: Tensor) -> Tensor:
    return torch.tensor(list(map(timeline.margin, times.tolist())), dtype=times.dtype, device="cpu")


def across(probe: Probe, timeline: Timeline, times: Tensor, reach: Tensor | float = 0.0) -> Tensor:
    """(times, columns): the size of the change within `reach` of each time, or within rounding."""
    reach, last = reach + _margins(timeline, times), timeline.T - timeline.margin(timeline.T)
    left, right = (probe.values(t.clamp(0, last)) for t in (times - reach, times + reach))
    return (right - left).abs()


def jumps_at(
    probe: Probe, timeline: Timeline, times: Tensor, rounding: Tensor, reach: Tensor | float = 0.0
) -> Tensor:
    """The change `across` each time if it is a jump, and 0 if not, as at a kink."""
    if not len(times):
        return rounding.expand(0, -1)
    width = 2 * (reach + _margins(timeline, times))
    size, before, after = (across(probe, timeline, times + n * width, reach) for n in (0, -1, 1))
    return size * (size > 4 * (before + after) + rounding)


def _rate(times: Tensor, values: Tensor, breaks: tuple[float, ...], allowed: Tensor) -> float:
    """The forcing's rate, from the longest step on which cubics fit all columns between breaks."""
    piece = torch.bucketize(times, times.new_tensor(breaks))
    spacing, stride = float(times[2] - times[1]), 1
    while 6 * stride < len(times) / 4:
        count = len(times) - 6 * stride
        a, b, middle, c, d = (values[n * stride :][:count] for n in (0, 2, 3, 4, 6))
        error = ((9 * (b + c) - a - d) / 16 - middle).abs()
        if (error[piece[:count] == piece[6 * stride :]] > allowed).any():
            return 0.1 / (2 * stride * spacing)  # a step of Runge-Kutta also looks at its middle
        stride *= 2
    return 0.0
