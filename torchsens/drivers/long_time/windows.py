"""The windows that one run compares, and the choice among them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.summary import gradient_of, shared_size, soft_threshold, worst
from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tallies.significance import LIKELY, significant

_RUNGS = 6
_LONGEST = 1024  # blocks in a window


class WindowChoice(NamedTuple):
    row: int  # the row of the tally that is the estimate
    bias: Tensor  # (k, 1 + entries)
    fits: bool  # whether that bias is small enough for tol


@dataclass(frozen=True)
class WindowLadder:
    """Windows of 2, 4, 8, ... blocks."""

    block: float
    rungs: int
    lead: int  # blocks that only fill the tangent and the windows
    kept: int  # blocks that are averaged
    weighted: bool  # without a weight there is no window, and one row
    given: int | None = None  # the rung of the window that the user gave
    widenings: int = 0

    @staticmethod
    def build(memory: float, unit: float, window: float | None, weighted: bool) -> "WindowLadder":
        """Windows from half the memory to 16 times it, in blocks that are multiples of `unit`."""
        block = unit * max(1, round(memory / 4 / unit))
        if not weighted:
            return WindowLadder(4 * block, 1, 8, 64, False)
        rungs, given = _RUNGS, None
        if window is not None:
            given = max(0, min(4, math.floor(math.log2(window / block)) - 1))
            block = window / 2 ** (given + 1)
            rungs = max(given + 3, math.ceil(math.log2(8 * memory / block)))
            if 2**rungs > _LONGEST:
                raise ValueError(
                    f"window={window} is far too short for a model whose correlations last "
                    f'{memory:.3g}; use window="auto"'
                )
        return WindowLadder(block, rungs, 2**rungs, 6 * 2**rungs, True, given)

    @property
    def windows(self) -> list[int]:
        return [2 ** (rung + 1) for rung in range(self.rungs)]

    @property
    def times(self) -> list[float]:
        return [window * self.block for window in self.windows]

    def readout(self) -> WindowedAverage:
        return WindowedAverage(self.block, self.lead, self.kept, self.windows)

    def widened(self) -> "WindowLadder | None":
        if self.widenings >= 2:
            return None
        return replace(self, block=4 * self.block, widenings=self.widenings + 1)


def choose_window(ladder: WindowLadder, tally: Tally, tol: Tensor, least: int = 2) -> WindowChoice:
    """Choose the first window from which no longer one differs, and whose predicted bias is small.

    A short window can look like a plateau, so it is compared with every longer one. A bias too
    small to see can still be as large as the error, so it is predicted from the shorter windows: as
    correlations decay exponentially, each doubling shrinks the change at least as the last did. The
    two shortest are never chosen, as they cut off correlations that are known to be there.
    """
    rungs, means, errors = ladder.rungs, tally.mean, tally.stderr
    if not ladder.weighted:
        return WindowChoice(0, torch.zeros_like(means[0]), True)
    pairs = {
        (short, long): row
        for row, (short, long) in enumerate(torch.triu_indices(rungs, rungs, 1).T.tolist(), rungs)
    }
    tests = gradient_of(means[0]).numel()

    def excess(short: int) -> Tensor:
        """The largest of the differences from longer windows that are beyond doubt."""
        rows = [pairs[short, long] for long in range(short + 1, rungs)]
        return significant(means[rows], errors[rows], LIKELY, tests).abs().amax(0)

    if ladder.given is not None:
        bias = excess(ladder.given)
        return WindowChoice(ladder.given, bias, worst(bias / tol) <= 1 / 2)
    for rung in range(least - 1, rungs - 2):
        row, seen, remaining = pairs[rung, rung + 1], excess(rung), excess(rung + 1)
        ratio = (means[row] / means[pairs[rung - 1, rung]]).abs()
        shrink = torch.where(seen > 0, ratio.nan_to_num(1).clamp(1 / 8, 1 / 2), 1 / 4)
        if worst(seen * shrink / tol) <= 1 / 2 and worst(remaining / tol) <= 1 / 4:
            change = means[row], errors[row]  # not debiased, as the bias is extrapolated from it
            size = soft_threshold(*change).maximum(shared_size(*change))
            return WindowChoice(rung + 1, torch.maximum(size * shrink, remaining), True)
    return WindowChoice(rungs - 1, means[pairs[rungs - 2, rungs - 1]].abs(), False)
