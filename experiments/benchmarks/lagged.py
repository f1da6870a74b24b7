"""What lags cost beside a plain mean, on Lorenz, and their memory against the length of a run."""

import warnings
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

import torchsens
from experiments.benchmarks.measure import megabytes, result, side_by_side, spread, start, table
from experiments.common import height
from torchsens.statistics import autocovariance, spectrum

ASKED = {
    "the mean": height,
    "32 lags": autocovariance(height, [0.05 * n for n in range(32)]),
    "a 128-point spectrum": spectrum(height, 0.05, 128),
}
ESTIMATORS = {
    "the default": None,
    "`Spring(10)`": torchsens.Spring(10.0),
    "`FiniteDifference()`": torchsens.FiniteDifference(),
}
SECONDS = 2.5


def steps(name: str, seconds: float, **options: Any) -> int:
    """Of a whole call, which runs out of time."""
    model = torchsens.models.Lorenz63()
    with warnings.catch_warnings(action="ignore"):
        options |= {"tol": 1e-4, "max_seconds": seconds, "check": False, "progress": False}
        return torchsens.stationary(model, ASKED[name], model.x0, seed=0, **options).steps


def row(label: str, wrt: list[str]) -> list[Any]:
    options = {"estimator": ESTIMATORS[label], "wrt": wrt}
    timed = side_by_side({name: partial(steps, name, SECONDS, **options) for name in ASKED}, 3)
    plain, *others = (own.seconds / np.array(own.results) for own in timed.values())
    return [label, ", ".join(wrt), spread(1e9 * plain), *(spread(own / plain) for own in others)]


def peak(seconds: float) -> list[float]:
    return [steps("32 lags", seconds, wrt="rho"), megabytes()]


def run(args: Namespace) -> None:
    rows = (row(label, wrt) for wrt in (["rho"], ["rho", "beta", "sigma"]) for label in ESTIMATORS)
    table(["", "by", "ns for a path-step of the mean", *list(ASKED)[1:]], rows)
    peaks = (result(start(__name__, "peak", seconds)) for seconds in (10, 40))
    table(["path-steps with 32 lags", "peak MB"], ([float(n), round(size)] for n, size in peaks))
