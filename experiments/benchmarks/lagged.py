"""What lags cost beside a plain mean, on Lorenz, and their memory against the length of a run."""

import time
import warnings
from argparse import Namespace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import torchsens
from experiments.benchmarks.measure import megabytes, result, side_by_side, spread, start, table
from experiments.common import height
from torchsens.sampling.paths.sampler import Sampler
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
SECONDS = 3.0


def steps(name: str, seconds: float, **options: Any) -> int:
    """Of a whole call, which runs out of time."""
    model = torchsens.models.Lorenz63()
    with warnings.catch_warnings(action="ignore"):
        options |= {"tol": 1e-4, "max_seconds": seconds, "check": False, "progress": False}
        return torchsens.stationary(model, ASKED[name], model.x0, seed=0, **options).steps


def cost(name: str, **options: Any) -> float:
    """The seconds for a path-step in a call's batches, without its settling and planning."""
    draw, spent = Sampler.draw, np.zeros(2)

    def timed(sampler: Sampler, paths: Any) -> Any:
        began, tally = time.perf_counter(), draw(sampler, paths)
        spent[:] += time.perf_counter() - began, tally.steps
        return tally

    with mock.patch.object(Sampler, "draw", timed):
        steps(name, SECONDS, **options)
    return spent[0] / spent[1]


def row(label: str, wrt: list[str]) -> list[Any]:
    options = {"estimator": ESTIMATORS[label], "wrt": wrt}
    timed = side_by_side({name: partial(cost, name, **options) for name in ASKED}, 3)
    plain, *others = (np.array(timing.results) for timing in timed.values())
    return [
        label,
        ", ".join(wrt),
        spread(1e9 * plain),
        *(spread(costs / plain) for costs in others),
    ]


def peak(seconds: float) -> list[float]:
    return [steps("32 lags", seconds, wrt="rho"), megabytes()]


def run(args: Namespace) -> None:
    rows = [row(label, ["rho"]) for label in ESTIMATORS]
    rows.append(row("`Spring(10)`", ["rho", "beta", "sigma"]))
    table(["", "by", "ns for a path-step of the mean", *list(ASKED)[1:]], rows)
    peaks = (result(start(__name__, "peak", seconds)) for seconds in (10, 40))
    table(["path-steps with 32 lags", "peak MB"], ([float(n), round(size)] for n, size in peaks))
