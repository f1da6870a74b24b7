"""What all the parameters cost beside the value alone, and how that grows with the horizon."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import drjit as dr
import torch

import torchsens
from experiments.benchmarks.measure import (
    result,
    side_by_side,
    spread,
    start,
    table,
    working_memory,
)
from experiments.benchmarks.ours import OPTIONS, Lorenz96, Network, energy, problem

CASES = {"Lorenz-96, 40 forcings": (2.0, 16384), "network, 5,033 weights": (0.5, 8192)}


def call(case: str, T: float, paths: int, **options: Any) -> Callable[[], torchsens.Estimate]:
    torch.manual_seed(0)
    args = problem("lorenz96", Lorenz96((40,))) if "96" in case else problem("network", Network(68))

    def run() -> torchsens.Estimate:
        with warnings.catch_warnings(action="ignore", category=torchsens.FallbackWarning):
            return torchsens.sensitivity(*args, T, paths=paths, **OPTIONS, **options)

    return run


def memory(case: str, T: float, paths: int) -> float:
    call(case, 0.01, paths)()  # so that compiling is not counted
    dr.flush_malloc_cache()
    return working_memory(call(case, T, paths))


def long_time() -> str:
    """The two need different numbers of paths, so this compares the time of one path-step."""
    args = problem("lorenz96", Lorenz96((40,)))[0], energy, torch.randn(40)
    options = {"estimator": torchsens.Spring(), "seed": 0, "check": False}
    calls = {
        "value": lambda: torchsens.stationary(*args, tol=0.001, wrt=[], **options).steps,
        "all": lambda: torchsens.stationary(*args, tol=0.003, **options).steps,
    }
    value, adjoint = (timing.seconds / timing.result for timing in side_by_side(calls, 3).values())
    return spread(adjoint / value)


def run(args: Namespace) -> None:
    rows = []
    for case, (T, paths) in CASES.items():
        timed = side_by_side({"value": call(case, T, paths, wrt=[]), "all": call(case, T, paths)})
        horizons = side_by_side({"short": call(case, T, 4096), "long": call(case, 10 * T, 4096)}, 3)
        short, long = (result(start(__name__, "memory", case, t, 4096)) for t in (T, 10 * T))
        rows.append(
            [
                case,
                timed["all"].result.backend,
                spread(timed["all"].seconds / timed["value"].seconds),
                spread(horizons["long"].seconds / horizons["short"].seconds),
                f"{short:.0f}, {long:.0f}",
            ]
        )
    rows.append(["the same Lorenz-96, `stationary`", "fused", long_time(), "", ""])
    header = ["", "backend", "gradient / value", "time at 10 T / at T", "MB at T, and at 10 T"]
    table(header, rows)
