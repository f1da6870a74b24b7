"""Pass a run's news to the progress bar and to TensorBoard, no more often than they can use it."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from torchsens.reporting.tensorboard import Board
from torchsens.results.estimate import Estimate
from torchsens.results.table import digits

_INTERVAL = 0.5


def progress_bar(call: str, progress: bool | None) -> Any:
    """A bar that runs from 0 to 1. Left to itself, it shows on a terminal, after a second."""
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        return None
    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(
        desc=call, total=1.0, delay=0 if progress else 1, leave=False, bar_format=shape, miniters=0
    )


class Reporter:
    def __init__(self, call: str, progress: bool | None, writer: Any) -> None:
        self._bar = progress_bar(call, progress)
        self._board = None if writer is None else Board(call, writer)
        self._last, self._call, self._silent = -math.inf, call, progress is False

    def update(self, fraction: float, current: Callable[[], Estimate]) -> None:
        if (self._bar is None and not self._board) or time.monotonic() < self._last + _INTERVAL:
            return
        self._last, estimate = time.monotonic(), current()
        if self._board:
            self._board.log(estimate)
        if self._bar is not None:
            entry = estimate._headline()
            text = f"{entry.label} {' +/- '.join(digits(entry.mean, entry.stderr))}"
            self._bar.set_postfix_str(text, refresh=False)
        self.advance(fraction)

    def round(
        self, fraction: float, number: int, misfit: float, rejected: int, entries: dict[str, float]
    ) -> None:
        """Of a fit."""
        if self._board:
            self._board.log_round(number, misfit, rejected, entries)
        if self._bar is not None:
            self._bar.set_postfix_str(f"round {number}, misfit {misfit:.3g}", refresh=False)
        self.advance(fraction)

    def figure(self, draw: Callable[[], Any], number: int) -> None:
        if self._board:
            self._board.writer.add_figure(self._call, draw(), number, close=False)

    def forecast(self, duration: str) -> None:
        """Once, and also where there is no bar, as in a batch job's log."""
        if not self._silent and sys.stderr:
            tqdm.write(f"torchsens: {self._call} will take about {duration} more", sys.stderr)
        self._silent = True

    def pilot(self, stage: str, steps: int) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"{stage}, {steps:.2g} path-steps", refresh=False)
            self._bar.update(0)

    def advance(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.update(min(0.999, fraction) - self._bar.n)

    def finish(self, estimate: Estimate) -> None:
        if self._board:
            self._board.finish(estimate)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self._board:
            self._board.close()
