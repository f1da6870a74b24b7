"""Send a run's progress to the bar and to TensorBoard, at a limited rate."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

from torchsens.results.estimate import Estimate
from torchsens.results.progress.failures import Failures
from torchsens.results.progress.tensorboard import Board
from torchsens.results.table import digits

_INTERVAL = 0.5  # the fewest seconds between updates


def progress_bar(call: str, progress: bool | None) -> Any:
    """A bar from 0 to 1, or None. By default it shows only on a terminal, after a second."""
    if progress is False or (progress is None and not (sys.stderr and sys.stderr.isatty())):
        return None
    shape = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(
        desc=call, total=1.0, delay=0 if progress else 1, leave=False, bar_format=shape, miniters=0
    )


class Reporter:
    def __init__(self, call: str, progress: bool | None, writer: Any) -> None:
        self._last, self._call, self._silent = -math.inf, call, progress is False
        self._failures = Failures()
        self._bar: Any = None
        self._board: Board | None = None
        with self._failures.tolerated():
            self._bar = progress_bar(call, progress)
        with self._failures.tolerated():
            self._board = None if writer is None else Board(call, writer)

    def _to_board(self, write: Callable[[Board], object]) -> None:
        if self._board:
            with self._failures.tolerated():
                write(self._board)

    def _to_bar(self, fraction: float | None, text: str = "") -> None:
        if self._bar is None:
            return
        with self._failures.tolerated():
            if text:
                self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(0 if fraction is None else min(0.999, fraction) - self._bar.n)

    def update(self, fraction: float, current: Callable[[], Estimate]) -> None:
        if (self._bar is None and not self._board) or time.monotonic() < self._last + _INTERVAL:
            return
        self._last, estimate = time.monotonic(), current()
        self._to_board(lambda board: board.log(estimate))
        entry = estimate._headline()
        self._to_bar(fraction, f"{entry.label} {' +/- '.join(digits(entry.mean, entry.stderr))}")

    def round(
        self, fraction: float, number: int, misfit: float, rejected: int, entries: dict[str, float]
    ) -> None:
        """Report one round of a fit."""
        self._to_board(lambda board: board.log_round(number, misfit, rejected, entries))
        self._to_bar(fraction, f"round {number}, misfit {misfit:.3g}")

    def figure(self, draw: Callable[[], Any], number: int) -> None:
        self._to_board(lambda board: board.add_figure(draw(), number))

    def forecast(self, duration: str) -> None:
        """Print the time left, once, even where there is no bar, as in a batch job's log."""
        if not self._silent and sys.stderr:
            with self._failures.tolerated():
                tqdm.write(f"torchsens: {self._call} will take about {duration} more", sys.stderr)
        self._silent = True

    def pilot(self, stage: str, steps: int) -> None:
        self._to_bar(None, f"{stage}, {steps:.2g} path-steps")

    def advance(self, fraction: float) -> None:
        self._to_bar(fraction)

    def finish(self, estimate: Estimate) -> None:
        self._to_board(lambda board: board.finish(estimate))

    def close(self) -> None:
        if self._bar is not None:
            with self._failures.tolerated():
                self._bar.close()
        self._to_board(Board.close)
