"""The readouts of a `Statistic`. Their samples are of its raw numbers, before `then`."""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model import Problem, Theta
from torchsens.model.observables.term import Term
from torchsens.programs.base import State
from torchsens.programs.lag_cycle import ROUNDING, LagCycle
from torchsens.programs.readouts import (
    AtTimes,
    Readout,
    WindowedAverage,
    nan_unless_finite,
    signs_of,
    weigh,
)
from torchsens.utils.golden_ratio import GOLDEN

_CHUNK = 2**20  # numbers that `combine` writes in one call: few enough for the cache
_FEWEST_PAIRS = 4  # of windows on a path


class AtLags(AtTimes):
    """The statistic at each of some times. Each has a row, whose last lag falls on that time."""

    def __init__(self, problem: Problem, times: list[float]) -> None:
        assert problem.found.reduction
        self.reduction, self.ends = problem.found.reduction, times
        self.slack = ROUNDING * self.reduction.span + 1e-12 * times[-1]
        wanted = (t for term in self.reduction.terms for end in times for t in _times(term, end))
        merged = list(times)
        for time in sorted(wanted):
            place = bisect.bisect_left(merged, time - self.slack)
            if merged[place] > time + self.slack:
                merged.insert(place, time if time > self.slack else 0.0)
        super().__init__(problem, merged)
        self.rows = len(times)

    def _places(self, times: list[float]) -> list[int]:
        return [bisect.bisect_left(self.times, time - self.slack) for time in times]

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        phi = self.observed(theta, readings["x"])

        def windows(term: Term) -> Tensor:
            places = [self._places(_times(term, end)) for end in self.ends]
            return phi[:, torch.tensor(places, device=phi.device)]

        raw = nan_unless_finite(self.reduction.combine(windows), phi)
        weights = readings.get("weight")
        if weights is not None:  # of all the noise up to the last lag
            weights = weights.cumsum(1)[:, [bisect.bisect_left(self.times, t) for t in self.ends]]
        return {"value": raw, "surrogate": weigh(raw, centre, weights)}


def _times(term: Term, end: float) -> list[float]:
    """The times of a term's lags, if the last falls on `end`."""
    return [max(0.0, end - (term.lags[-1] - lag)) for lag in term.lags]


def _prime_to(periods: int, least: int) -> int:
    """The first count from `least` on that is coprime to `periods`.

    That many evenly spaced windows in that many periods all fall on different phases.
    """
    return next(n for n in itertools.count(least) if math.gcd(n, periods) == 1)


class _Windows(NamedTuple):
    """The windows of one term, on some paths."""

    term: Term
    columns: slice
    lags: list[int]  # in legs
    first: Tensor  # (paths, windows): the leg at whose end each begins

    def of(self, seen: Tensor) -> Tensor:
        """(paths, legs, k, ...) -> (paths × windows, lags, the term's k, ...)."""
        lags, flat = self.lags, seen.flatten(0, 1)[:, self.columns]
        rows = torch.arange(len(seen), device=seen.device)[:, None] * seen.shape[1] + self.first
        gap = lags[1] if lags[1:] else 0
        if not gap or lags != list(range(0, gap * len(lags), gap)) or seen.requires_grad:
            places = rows.view(-1, 1) + rows.new_tensor(lags)
            return flat.index_select(0, places.flatten()).unflatten(0, places.shape)
        # Evenly spaced lags are copied a window at a time, which is several times as fast.
        every = flat.unfold(0, lags[-1] + 1, 1).movedim(-1, 1)[:, ::gap]
        return every[rows.flatten()]

    def combine(self, values: Tensor) -> Tensor:
        """The term's raw numbers, (paths, windows, raw), from the values that `of` gives."""
        return self.term.combine(values).unflatten(0, self.first.shape)


class LaggedAverage(Readout):
    """The time average that `plain` would take, of windows of the observable's logged values.

    The weight's window is 1 from a window's first lag to its last, and falls before it as `plain`'s
    does. Not every cycle begins a window: `effort` is the numbers that each `combine` may write
    in a unit of time, though windows are never more than two memories apart. Each path
    has its windows at different places, so that no cycle is favoured.
    """

    reads_positions = False
    averages = True

    def __init__(
        self,
        problem: Problem,
        plain: WindowedAverage,
        cycle: LagCycle,
        effort: float,
        memory: float,
        spacing: float,
    ) -> None:
        assert problem.found.reduction
        self.reduction, self.plain, self.cycle = problem.found.reduction, plain, cycle
        self.rows, period, span = plain.rows, problem.timeline.period, self.reduction.span
        self.lands = bool(problem.timeline.breaks) or len(cycle.cuts) > 1
        self.turn = 0 if self.lands else cycle.count(period)
        self.block = max(1, cycle.count(plain.block)) * len(cycle.cuts)  # in legs
        self.lead = max(1, cycle.count(plain.lead * plain.block))
        duration = plain.kept * plain.block
        half = problem.timeline.whole(max(duration, 0 if spacing else 2 * span) / 2)
        self.kept = 2 * max(1, cycle.count(half))
        if (pair := 2 * cycle.count(spacing)) and self.kept >= 2 * pair and not period:
            self.kept = pair * round(self.kept / pair)  # so that rows keep their exact distance
        cycles = self.lead + self.kept + math.ceil(span / cycle.length) + 1
        if cycles * len(cycle.cuts) > limits.LOGGED_VALUES:
            raise ValueError(
                f"a path would log its observable {cycles * len(cycle.cuts):.3g} times, and the "
                f"limit is {limits.LOGGED_VALUES:,}: use fewer lags, or shorter or more widely "
                "spaced ones"
            )
        self.legs = cycle.legs(cycles, period)

        def rate(term: Term) -> float:
            if spacing:
                return 1 / (term.form.hop * term.lags[1] if term.form.hop else spacing)
            return max(effort / term.effort, 0.5 / max(memory, term.lags[-1]))

        counts = (self.duration * rate(term) for term in self.reduction.terms)
        pairs = (max(1 if spacing else _FEWEST_PAIRS, round(n / 2)) for n in counts)
        periods = round(half / period) if period else 1
        self.counts = [min(self.kept, 2 * _prime_to(periods, n)) for n in pairs]

    @property
    def duration(self) -> float:
        return self.kept * self.cycle.length

    @property
    def effort(self) -> float:
        """The numbers that one path's windows write."""
        return sum(n * term.effort for n, term in zip(self.counts, self.reduction.terms))

    def _window_starts(self, count: int, paths: Tensor) -> Tensor:
        """(paths, count): the leg at whose end each window begins, staggered between paths."""
        slots = torch.arange(count, device=paths.device) + (paths.double() * GOLDEN % 1)[:, None]
        return (self.lead + (slots * (self.kept / count)).long()) * len(self.cycle.cuts) - 1

    def _in_chunks(self, work: Callable[[_Windows, slice, slice], State], readings: State) -> State:
        """Apply `work` to each term and each chunk of paths, and join the results.

        It gets the windows, the chunk, and the term's raw columns, which are axis 2 of its results.
        """
        paths, terms, reduction = readings["number"], [], self.reduction
        for term, columns, raws, count in zip(
            reduction.terms, reduction.columns, reduction.raws, self.counts
        ):
            lags, firsts = list(map(self.cycle.place, term.lags)), self._window_starts(count, paths)
            size = _CHUNK * (1 if paths.is_cpu else 64) / (count * term.effort)
            size = -(-len(paths) // math.ceil(len(paths) / max(1.0, size)))
            chunks = (slice(first, first + size) for first in range(0, len(paths), size))
            parts = [
                work(_Windows(term, columns, lags, firsts[chunk]), chunk, raws) for chunk in chunks
            ]
            terms.append({name: torch.cat([part[name] for part in parts]) for name in parts[0]})
        return {name: torch.cat([result[name] for result in terms], 2) for name in terms[0]}

    def by_term(self, function: Callable[[Term, Tensor], Tensor], readings: State) -> Tensor:
        """`function` of each term's raw numbers, (paths, windows, raw), joined on axis 2."""

        def work(windows: _Windows, chunk: slice, raws: slice) -> State:
            raw = windows.combine(windows.of(readings["seen"][chunk]))
            return {"": function(windows.term, raw)}

        return nan_unless_finite(self._in_chunks(work, readings)[""], readings["seen"])

    def _with_average(self, found: State, readings: State) -> State:
        """Replace the means over each half of the path by the value and the trend."""
        halves = nan_unless_finite(found.pop("halves"), readings["seen"])
        return found | self.plain.of_halves(halves)

    def _running_weight(self, weights: Tensor) -> Tensor:
        """(paths, legs, n) -> (paths, n, blocks + 1): M at the start of each block."""
        whole = weights.shape[1] // self.block * self.block
        sums = weights[:, :whole].unflatten(1, (-1, self.block)).sum(2)
        rest = weights[:, whole:].sum(1, keepdim=True)
        return torch.cat([torch.zeros_like(rest), sums, rest], 1).mT.cumsum(2)

    def _windowed_weight(self, windows: _Windows, totals: Tensor) -> Tensor:
        """(paths, rows, n, windows): the weight that counts for each window."""
        blocks = torch.arange(len(self.legs) + 1, device=totals.device) // self.block
        first, last = blocks[windows.first + 1], blocks[windows.first + windows.lags[-1]] + 1
        # The trapezoid is a mean of boxes, so a running sum of M gives it for every window.
        lengths, count = self.plain.windows, totals.shape[2]
        sums = torch.nn.functional.pad(totals.cumsum(2), (max(lengths), 0))

        def back(lag: int) -> Tensor:
            return sums.narrow(2, max(lengths) - lag, count)

        def at(series: Tensor, places: Tensor) -> Tensor:
            return series.gather(3, places[:, None, None].expand(*series.shape[:3], -1))

        boxes = torch.stack([(back(w // 2) - back(w)) / (w - w // 2) for w in lengths], 1)
        return at(totals[:, None], last) - at(boxes, first)

    def _weight_term(
        self, windows: _Windows, raw: Tensor, centre: Tensor, totals: Tensor
    ) -> Tensor:
        """The mean of (Φ − c) M over the windows: (paths, rows, raw, n)."""
        remembered = self._windowed_weight(windows, totals).double()
        flat = remembered.flatten(1, 2)
        sums = flat @ raw.detach() - flat.sum(2, keepdim=True) * centre
        return sums.unflatten(1, remembered.shape[1:3]).mT / raw.shape[1]

    def __call__(self, theta: Theta, readings: State, centre: Tensor) -> State:
        centre = centre.expand(len(readings["seen"]), 1, self.reduction.raw)
        totals = (
            self._running_weight(readings["weight"][..., None]) if "weight" in readings else None
        )

        def work(windows: _Windows, chunk: slice, raws: slice) -> State:
            raw = windows.combine(windows.of(readings["seen"][chunk]))
            halves = raw.unflatten(1, (2, -1)).mean(2)
            if totals is None:
                return {"halves": halves}
            weighed = self._weight_term(windows, raw, centre[chunk, :, raws], totals[chunk])
            return {"halves": halves, "weighed": weighed[..., 0]}

        result = self._with_average(self._in_chunks(work, readings), readings)
        return result | {"surrogate": result["value"] + result.pop("weighed", 0)}

    def slopes(self, readings: State, tangents: State, centre: Tensor) -> State:
        centre = centre.expand(self.reduction.raw)
        totals = self._running_weight(tangents["weight"]) if "weight" in tangents else None

        def work(windows: _Windows, chunk: slice, raws: slice) -> State:
            values = windows.of(readings["seen"][chunk]).double()

            def along(tangent: Tensor) -> tuple[Tensor, Tensor]:
                raw, slope = torch.func.jvp(windows.combine, (values,), (tangent,))[:2]
                return raw, slope.mean(1)

            moves = windows.of(tangents["seen"][chunk]).movedim(-1, 0)
            moves = moves.to(torch.float64, memory_format=torch.contiguous_format)
            raw, slopes = torch.func.vmap(along, 0, (None, 0))(moves)  # type: ignore[arg-type]
            slopes = slopes.movedim(0, -1)[:, None].expand(-1, self.rows, -1, -1)
            if totals is not None:
                slopes = slopes + self._weight_term(windows, raw, centre[raws], totals[chunk])
            return {"halves": raw.unflatten(1, (2, -1)).mean(2), "slopes": slopes}

        return self._with_average(self._in_chunks(work, readings), readings)

    def signs(self, readings: State) -> Tensor:
        """`Readout.signs` of φ itself, from its means over blocks."""
        block, seen = self.block, readings["seen"][:, self.lead * len(self.cycle.cuts) :]
        blocks = min(self.plain.kept, seen.shape[1] // block // 2 * 2)
        means = seen[:, : blocks * block].unflatten(1, (blocks, block)).mean(2)
        return signs_of(means, self.plain.lead // 2)

    def compare(self, samples: Tensor) -> Tensor:
        return self.plain.compare(samples)

    def through(self, function: Callable[[Tensor], Tensor], means: Tensor) -> Tensor:
        return self.plain.through(function, means)
