"""The times at which a long run logs its observable, chosen so that every lag falls on one."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torchsens.model import Problem
from torchsens.programs.readouts import Leg
from torchsens.steppers import Stepper

ROUNDING = 1e-6  # of the longest lag: what a float32 `linspace` may be off by
_FEWEST_STEPS = 4  # between logged times, unless a lag needs fewer
_FINEST = 4  # the lags' common spacing may be this many times below the step or their least gap


def common_spacing(lags: Sequence[float], least: float, period: float = 0.0) -> float:
    """The longest time that divides all lags and the period, or 0 if that is far below `least`."""
    slack, lags = ROUNDING * max(lags) + 1e-12 * period, sorted({*lags, period})
    span, gaps = lags[-1], [b - a for a, b in itertools.pairwise(lags) if b - a > 2 * slack]
    if not gaps:
        return 0.0
    for parts in range(1, math.floor(_FINEST * max(1.0, min(gaps) / least)) + 1)[:4096]:
        unit = span / round(span * parts / min(gaps))
        if all(abs(math.remainder(lag, unit)) <= slack for lag in lags):
            return unit
    return 0.0


class LagCycle(NamedTuple):
    """A run is a sequence of equal cycles, each logged at the same offsets, its `cuts`.

    A window may begin with any cycle.
    """

    length: float
    cuts: tuple[float, ...]  # from 0 up, and short of the length
    slack: float = 0.0  # by which a lag may miss its cut

    @staticmethod
    def of(
        problem: Problem, stepper: Stepper, gap: float, longest: float, row: float
    ) -> "LagCycle":
        """The cycle for windows about `gap` apart.

        It is at most `longest`, and divides `row`, the time between a record's rows, if given.
        Where the model may have a phase, as under forcing or in a map, a cycle is one step.
        """
        assert problem.found.reduction
        lags, step, period = problem.found.reduction.lags, stepper.step, problem.timeline.period
        if problem.dt:
            return LagCycle(step, (0.0,), step / 2)
        wanted = min(longest, max(_FEWEST_STEPS * step, gap))
        spacing = common_spacing(lags, step)
        if period:
            common = common_spacing(lags, step, period) or period
            length = common / stepper.steps(common)
        elif row:
            row = spacing / max(1, round(spacing / row)) or row  # as the lags have rounded it
            length = row / math.ceil(row / wanted / 1.001)
        elif spacing:
            steps = stepper.steps(spacing * (1 - ROUNDING))
            most = max(1, min(steps, math.floor(1.001 * wanted * steps / spacing)))
            length = spacing / steps * next(n for n in range(most, 0, -1) if steps % n == 0)
        else:
            length = step * max(1, round(min(longest, max(wanted, len(lags) * step)) / step))
        slack, cuts = min(2 * ROUNDING * lags[-1], length / 4), [0.0]
        for rest in sorted(lag % length for lag in lags):
            if cuts[-1] + slack < rest < length - slack:
                cuts.append(rest)
        return LagCycle(length, tuple(cuts), slack)

    def place(self, lag: float) -> int:
        """The number of legs from the start of a cycle to the time `lag` later."""
        cycles, rest = divmod(lag + self.slack, self.length)
        return int(cycles) * len(self.cuts) + bisect.bisect_right(self.cuts, rest) - 1

    def count(self, duration: float) -> int:
        return round(duration / self.length)

    def legs(self, cycles: int, period: float) -> list[Leg]:
        """The legs of so many cycles. Under periodic forcing, each starts at its phase."""
        pieces = list(itertools.pairwise([*self.cuts, self.length]))
        per_period = self.count(period) or 1
        pattern = [
            Leg(n * self.length + a if period else 0.0, b - a)
            for n in range(per_period)
            for a, b in pieces
        ]
        return (pattern * -(-cycles // per_period))[: cycles * len(pieces)]
