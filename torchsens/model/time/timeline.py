"""How a model changes over [0, T]: where it jumps, and how fast it moves in between."""

import bisect
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

from torchsens.errors import positive


@dataclass(frozen=True)
class Timeline:
    T: float = math.inf
    eps: float = 0.0  # the machine epsilon of the dtype in which the model gets its time
    breaks: tuple[float, ...] = ()  # increasing, and inside (0, T)
    rate: float = 0.0  # of the smooth forcing; a step of 1 / (10 rate) resolves it
    singular: bool = False  # whether the model grows without bound toward T, as a bridge does
    period: float = 0.0  # T, if the model repeats after it
    seamless: bool = False  # whether it does so with no jump at all, so that time may run on
    dt: float = 0.0  # the step of a map, which has no times between its steps

    def margin(self, t: float) -> float:
        """How far a time must be from a break for the model's rounding to agree on the side."""
        return 8 * self.eps * max(t, 1e-6 * self.T)

    def pieces(self, start: float, end: float) -> list[tuple[float, float]]:
        """The (start, duration) of each part of an interval between its breaks.

        An interval of several periods goes through the first one again and again.
        """
        if self.period and not self.seamless and end > 1.5 * self.period:
            return self.pieces(0.0, self.period) * round(end / self.period)
        first = bisect.bisect_right(self.breaks, start + 2 * self.margin(start))
        last = bisect.bisect_left(self.breaks, end - 2 * self.margin(end))
        edges = [start, *self.breaks[first:last], end]
        return [(a, b - a) for a, b in itertools.pairwise(edges)]

    def inside(self, t: float) -> tuple[float, float]:
        """The earliest and the latest time that are surely in the same piece as `t`."""
        if self.seamless:
            return 0.0, math.inf
        place = bisect.bisect_right(self.breaks, t)
        before = self.breaks[place - 1] if place else 0.0
        after = self.breaks[place] if place < len(self.breaks) else self.T
        if math.isinf(after):
            return before, after
        middle = (before + after) / 2
        earliest = before if self.dt else before + self.margin(before)  # a map may ask for t == 0
        return min(middle, earliest), max(middle, after - self.margin(after))

    def whole(self, duration: float) -> float:
        """The duration as it is, or the nearest whole number of periods, or of a map's steps."""
        unit = self.period or self.dt
        return unit * max(1, round(duration / unit)) if unit else duration

    def check_whole(self, name: str, time: float) -> None:
        if self.dt and math.isfinite(time) and abs(math.remainder(time / self.dt, 1)) > 1e-3:
            raise ValueError(
                f"{name} = {time:g} is not a whole number of the map's steps of {self.dt:g}"
            )

    def samples(self, even: int, pieces: int) -> list[float]:
        """`even` evenly spaced times, and the middles of up to `pieces` pieces, in order."""
        middles = [start + length / 2 for start, length in self.pieces(0.0, self.T)]
        chosen = middles[:: -(-len(middles) // pieces)] if self.breaks else []
        return sorted([*chosen, *((n + 0.4137) * self.T / even for n in range(even))])

    def merged(self, times: Iterable[float]) -> tuple[float, ...]:
        """The times inside (0, T), in order, without those that rounding cannot tell apart."""
        kept = [0.0]
        for time in sorted(times):
            if kept[-1] + 2 * self.margin(time) < time < self.T - 2 * self.margin(self.T):
                kept.append(time)
        return tuple(kept[1:])


def read_breaks(breaks: Iterable[float]) -> tuple[float, ...]:
    if not isinstance(breaks, Iterable) or getattr(breaks, "ndim", 1) != 1:
        raise TypeError(f"breaks must be a list of times, got {breaks!r}")
    return tuple(positive("each of breaks", time, zero=True) for time in breaks)
