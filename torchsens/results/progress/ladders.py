"""Levels, windows, bumps and noise levels in TensorBoard, which colours a curve by its run."""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

from torchsens.results.fields import EstimateFields


class Rung(NamedTuple):
    """One level, window, bump or noise level, with the numbers that are logged for it."""

    label: str
    numbers: dict[str, float]


def _log2(**numbers: float) -> dict[str, float]:
    return {f"log2_{name}": math.log2(abs(number)) for name, number in numbers.items() if number}


def rungs(estimate: EstimateFields) -> dict[str, list[Rung]]:
    """Each ladder of the estimate, by its name. A series shows the gradient's first entry."""
    found: dict[str, list[Rung]] = {"level": []}
    for level in estimate.levels:
        numbers = _log2(
            variance=level.variance, mean=level.mean, paths=level.paths, cost=level.cost
        )
        # Level 0 moves as a run goes on, and the same step is then a correction, far smaller.
        base = "" if found["level"] else " (base)"
        found["level"].append(Rung(f"dt {level.step:.3g}{base}", numbers))
    for name in ("window", "bump", "sigma"):
        for key, run in getattr(estimate, f"by_{name}").items():
            entry = run._headline()
            numbers = {name: key, "gradient": entry.mean}
            numbers |= _log2(variance=entry.variance, stderr=entry.stderr, paths=run.paths)
            found.setdefault(name, []).append(Rung(f"{key:.3g}", numbers))
    return found


class Ladders:
    """Logs each rung as a TensorBoard run, in a folder under the writer's."""

    def __init__(self, writer: Any, opener: Callable[[str], Any]) -> None:
        self._writer, self._open = writer, opener
        self._runs: dict[str, Any] = {}

    def log(self, estimate: EstimateFields) -> None:
        for name, ladder in rungs(estimate).items():
            for number, (label, numbers) in enumerate(ladder):
                run = self._run(f"{name} {label}")
                for tag, value in numbers.items():
                    # TensorBoard drops the later points when a step comes again, so this is live.
                    self._writer.add_scalar(f"against_{name}_number/{tag}", value, number)
                    if run and tag != name:
                        run.add_scalar(f"each_{name}/{tag}", value, estimate.steps)
        for run in self._runs.values():
            run.flush()

    def _run(self, label: str) -> Any:
        if label not in self._runs and hasattr(self._writer, "get_logdir"):
            self._runs[label] = self._open(os.path.join(self._writer.get_logdir(), label))
        return self._runs.get(label)

    def close(self) -> None:
        for run in self._runs.values():
            run.close()
