"""Write estimates to TensorBoard. The horizontal axis is path-steps."""

import os
import time
from typing import Any
from weakref import WeakKeyDictionary

from torchsens.results.estimate import Estimate
from torchsens.results.fields import SERIES, EstimateFields
from torchsens.results.progress.failures import Failures
from torchsens.results.progress.ladders import Ladders, rungs
from torchsens.results.progress.tags import tagged, tags_for
from torchsens.utils.cache import Cache

_MOST_ENTRIES = 8  # logged of one tensor
_REDRAW = 15.0  # seconds between figures
_PER_LEVEL = ("variance", "bias", "cost", "paths")


def check_writer(writer: Any) -> None:
    if not (
        writer is None or isinstance(writer, str | os.PathLike) or hasattr(writer, "add_scalar")
    ):
        raise TypeError(f"writer must be a SummaryWriter or a folder, got {writer!r}")


def _open(folder: Any) -> Any:
    from torch.utils.tensorboard import SummaryWriter  # slow to import

    return SummaryWriter(os.fspath(folder))


_WRITERS_BY_FOLDER: Cache[Any] = Cache(16)
_LAST_CALL: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def log_call(writer: Any, estimate: EstimateFields) -> None:
    """One point for each call of `expectation`. A folder's writer stays open between calls."""
    with Failures().tolerated():
        if not hasattr(writer, "add_scalar"):
            folder = os.path.abspath(writer)
            writer = _WRITERS_BY_FOLDER.get(folder, lambda: _open(folder))
        _LAST_CALL[writer] = call = _LAST_CALL.get(writer, -1) + 1
        for tag, number in _scalars(estimate).items():
            writer.add_scalar(tag, number, call)
        writer.flush()


def _scalars(estimate: EstimateFields) -> dict[str, float]:
    return {
        f"{tag}/{name}": getattr(entry, name)
        for tag, entry in tagged(estimate, _MOST_ENTRIES).items()
        for name in ("mean", "stderr", "variance")
    }


class Board:
    """One call's TensorBoard log. `writer` is a SummaryWriter, or a folder to open one in."""

    def __init__(self, call: str, writer: Any) -> None:
        self._owns_writer = not hasattr(writer, "add_scalar")
        self.writer = _open(writer) if self._owns_writer else writer
        self._call, self._last_drawn = call, time.monotonic()
        self._ladders = Ladders(self.writer, _open)
        self._layout: dict[str, Any] = {}

    def log(self, estimate: Estimate) -> None:
        throughput = estimate.steps / max(estimate.seconds, 1e-9)
        scalars = {"run/paths": estimate.paths, "run/throughput": throughput}
        scalars |= _scalars(estimate)
        for level in estimate.levels:
            values = level.variance, abs(level.mean), level.cost, level.paths
            numbers = dict(zip(_PER_LEVEL, values))
            if level is estimate.levels[0]:
                del numbers["bias"]  # its mean is the estimate itself, not a correction
            scalars |= {
                f"level_{name}/dt_{level.step:.3g}": number for name, number in numbers.items()
            }
        for name, series in (("window", estimate.by_window), ("sigma", estimate.by_sigma)):
            for key, member in series.items():
                for tag, entry in tagged(member, 1).items():
                    scalars[f"by_{name}/{tag}/{name}_{key:.3g}"] = entry.mean
        for tag, value in scalars.items():
            self.writer.add_scalar(tag, value, estimate.steps)
        self._ladders.log(estimate)
        self._lay_out(estimate)
        if time.monotonic() > self._last_drawn + _REDRAW:
            self._draw(estimate)
        self.writer.flush()

    def log_round(
        self, number: int, misfit: float, rejected: int, entries: dict[str, float]
    ) -> None:
        """The horizontal axis of a fit is its rounds."""
        scalars = {"fit/misfit": misfit, "fit/rejected": rejected}
        tags = tags_for(list(entries)[: 4 * _MOST_ENTRIES])
        scalars |= {f"parameters/{tag}": value for tag, value in zip(tags, entries.values())}
        for tag, value in scalars.items():
            self.writer.add_scalar(tag, value, number)
        self.writer.flush()

    def _lay_out(self, estimate: Estimate) -> None:
        """The Custom Scalars tab gathers the charts on which each rung has its own colour."""
        layout = {
            f"{name}s": {
                tag.replace("_", " "): ["Multiline", [f"each_{name}/{tag}"]]
                for tag in ladder[0].numbers
                if tag != name
            }
            for name, ladder in rungs(estimate).items()
            if ladder
        }
        if layout and not self._layout.keys() >= layout.keys():
            self._layout |= layout
            self.writer.add_custom_scalars(self._layout)

    def _draw(self, estimate: Estimate) -> None:
        self._last_drawn = time.monotonic()
        if estimate.levels or estimate.sections or any(getattr(estimate, name) for name in SERIES):
            self.add_figure(estimate.plot(), estimate.steps)

    def add_figure(self, figure: Any, step: int) -> None:
        self.writer.add_figure(self._call, figure, step, close=False)

    def finish(self, estimate: Estimate) -> None:
        self.log(estimate)
        for number, member in enumerate(estimate.by_time.values()):
            for tag, entry in tagged(member, 1).items():
                self.writer.add_scalar(f"by_time/{tag}/mean", entry.mean, number)
                self.writer.add_scalar(f"by_time/{tag}/variance", entry.variance, number)
        self._draw(estimate)

    def close(self) -> None:
        self._ladders.close()
        if self._owns_writer:
            self.writer.close()
        else:
            self.writer.flush()
