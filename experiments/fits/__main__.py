"""Fit many records of each task, with no summary given, from starts that are 30% off."""

import argparse
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import torchsens
from experiments.benchmarks.measure import table
from experiments.fits.likelihoods import maximum
from experiments.fits.tasks import TASKS, Task

HEADER = [
    *("Task", "Records", "Converged", "Within two errors", "Real error / stated"),
    *("Scatter / the likelihood's", "Median seconds"),
]


class Result(NamedTuple):
    misses: Any
    errors: Any
    best_misses: Any  # of the exact likelihood's maximum
    converged: bool
    seconds: float
    warnings: list[str]


def fitted(task: Task, seed: int, device: str = "cpu") -> Result:
    rng, truth = np.random.default_rng(seed), np.array(list(task.truth.values()))
    series, wrt = task.draw(rng), [name for name in task.truth if name != "noise"]
    model = task.model(*(truth * rng.choice([0.7, 1.3], len(truth)))[: len(wrt)].tolist())
    model, observable = model if isinstance(model, tuple) else (model, task.observable)
    with warnings.catch_warnings(action="ignore"):
        fit = torchsens.calibrate(
            model.to(device), observable, task.x0, task.records(series), wrt=wrt, seed=seed
        )
    # A noise that the fit has left out counts as an estimate of zero, with no error.
    found, errors = (
        np.array([float(each.get(name, 0)) for name in task.truth])
        for each in (fit.parameters, fit.stderr)
    )
    best = maximum(partial(task.likelihood, series), truth).values if task.likelihood else np.nan
    print(seed, found.round(3), errors.round(3), *fit.warnings, file=sys.stderr)
    return Result(found - truth, errors, best - truth, fit.converged, fit.seconds, fit.warnings)


def row_of(name: str, seeds: range, device: str) -> list[str]:
    """A fit that has not converged has no part in the later columns."""
    results = [fitted(TASKS[name], seed, device) for seed in seeds]
    misses, errors, best, _, seconds = map(np.array, zip(*(r[:5] for r in results if r.converged)))

    def size(numbers: Any) -> Any:
        return np.sqrt(np.mean(np.square(numbers), 0))

    def listed(numbers: Any) -> str:
        return ", ".join(f"{number:.2f}" for number in numbers if np.isfinite(number))

    covered = np.mean((np.abs(misses) < 2 * errors) & np.isfinite(errors))
    stated = np.sqrt(np.nanmean(np.where(np.isfinite(errors), errors, np.nan) ** 2, 0))
    ratios = map(listed, (size(misses) / stated, size(misses) / size(best)))
    return [
        name,
        str(len(seeds)),
        str(len(misses)),
        f"{covered:.1%}",
        *ratios,
        f"{np.median(seconds):.2g}",
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.fits", description=__doc__)
    parser.add_argument("tasks", nargs="*", help=f"of {list(TASKS)}; default: all")
    parser.add_argument("--records", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0, help="of the first record")
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    seeds = range(options.seed, options.seed + options.records)
    table(HEADER, (row_of(name, seeds, options.device) for name in options.tasks or TASKS))


if __name__ == "__main__":
    main()
