"""`calibrate` beside ES-MDA, on three problems after the Ensemble Kalman Inversion Race.

Both get the same record and the same covariance of the data. A second row of ours gets only what
`measure` makes of the record. The reference is a fit of ours with a half or a quarter of the usual
noise.
It needs `pip install -e ".[peers]"`.
"""

import argparse
import sys
import tempfile
import warnings
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch

from experiments.benchmarks.measure import cold, rounded, spread, table
from experiments.race import kalman
from experiments.race.kalman import Entry
from experiments.race.problems import PROBLEMS, Problem
from torchsens.inference import calibration

MEMBERS = {"Lorenz": (32, 512), "40 forcings": (128, 1024, 8192), "61 weights": (512, 2048)}
SLOW = 90  # seconds, past which an entrant runs for one seed only
HEADER = "path-steps", "seconds", "from the reference", "width / its", "from the truth"


def ours(problem: Problem, data: Any, seed: int, **options: Any) -> Entry:
    with warnings.catch_warnings(action="ignore"):  # the data do not fix most of the 61 weights
        fit = problem.fit(data, seed=seed, progress=False, **options)
    if not fit.converged:
        print(f"seed {seed} has not converged: {fit.warnings}", flush=True)
    flat = (  # without an instrument's noise, which a fit finds by chance now and then
        torch.cat([t.flatten() for name, t in by_name.items() if name != "noise"])
        for by_name in (fit.parameters, fit.stderr)
    )
    return Entry(*(vector.double().numpy() for vector in flat), fit.steps, fit.seconds)


def first_call(name: str, file: str) -> float:
    given = np.load(file)
    return ours(PROBLEMS[name](), given["data"], 1, error=given["covariance"]).seconds


def columns(entry: Entry, reference: Entry, truth: Any) -> list[float]:
    """Distances are root-mean-square, in the reference's errors."""
    gaps = ((entry.mean - target) / reference.width for target in (reference.mean, truth))
    near, true = (float(np.mean(gap**2)) ** 0.5 for gap in gaps)
    return [entry.steps, entry.seconds, near, np.mean(entry.width / reference.width), true]


def race(name: str, seeds: range) -> None:
    problem = PROBLEMS[name]()
    record, covariance = problem.record(), kalman.covariance_of_data(problem)
    data = record.value.numpy()
    given = partial(ours, problem, data, error=covariance)
    sharper = calibration.TOLERANCE / (2 if name == "61 weights" else 4)
    with mock.patch.object(calibration, "TOLERANCE", sharper):
        reference = given(0)
    entrants = {"`calibrate`": given, "the same, from `measure`": partial(ours, problem, record)}
    for members in MEMBERS[name]:
        entrants[f"ES-MDA, {members:,}"] = partial(kalman.fit, problem, data, covariance, members)
    found: dict[str, list[list[float]]] = {label: [] for label in entrants}
    for seed in seeds:  # they take turns
        for label, entrant in entrants.items():
            if all(seconds < SLOW for _, seconds, *_ in found[label]):
                found[label].append(columns(entrant(seed), reference, problem.truth.numpy()))
                print(label, *map(rounded, found[label][-1]), file=sys.stderr, flush=True)
    table([name, *HEADER], ([label, *map(spread, zip(*runs))] for label, runs in found.items()))
    with tempfile.NamedTemporaryFile(suffix=".npz") as file:
        np.savez(file.name, data=data, covariance=covariance)
        seconds = cold("experiments.race.__main__", "first_call", name, file.name)
    print(f"The reference took {rounded(reference.steps)} path-steps.")
    print(f"A first call, with empty caches, took {rounded(seconds)} s.\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {list(PROBLEMS)}; default: all")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.problems or PROBLEMS:
        race(name, range(1, 1 + arguments.seeds))


if __name__ == "__main__":
    main()
