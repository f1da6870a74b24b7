"""Path-steps a second beside other libraries, all on the same estimator."""

import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from experiments.benchmarks.measure import Worker, installed, side_by_side, spread, table
from experiments.benchmarks.problems import PROBLEMS

# The library that is needed, the module here, and its variant.
ENTRANTS = {
    "torchsens": ("torchsens", "ours", "auto"),
    "torchsens, torch backend": ("torchsens", "ours", "torch"),
    "numba": ("numba", "peers_numba", ""),
    "JAX scan": ("jax", "peers_jax", "scan"),
    "diffrax": ("diffrax", "peers_jax", "diffrax"),
    "torch.compile": ("torch", "peers_torch", "compile"),
    "eager torch": ("torch", "peers_torch", "eager"),
    "torchsde": ("torchsde", "peers_torch", "torchsde"),
}
_FIRST = {"lorenz": 8192, "lorenz96": 1024, "network": 4096}  # paths


def best_batch(worker: Callable[[int], Any], paths: int, enough: float = 0.5) -> int:
    """The fastest of batches that grow until a step's overhead no longer counts."""
    rates: dict[int, float] = {}
    while True:
        worker(paths)
        began = time.perf_counter()
        worker(paths)
        rates[paths] = paths / (seconds := time.perf_counter() - began)
        if seconds > enough and len(rates) > 1:
            return max(rates, key=rates.__getitem__)
        paths *= 4


def compare(name: str, stack: ExitStack) -> None:
    workers, batches = {}, {}
    for own, (module, kind) in installed(ENTRANTS).items():
        workers[own] = Worker(stack, module, "runner", name, kind)
        batches[own] = best_batch(workers[own], _FIRST[name])
    timed = side_by_side({own: partial(workers[own], batches[own]) for own in workers})
    rates = {own: batches[own] * PROBLEMS[name].steps / timed[own].seconds for own in workers}
    print(f"torchsens: {spread(rates['torchsens'])} path-steps a second\n")
    rows = []
    for own, worker in workers.items():
        mean, variance = timed[own].result
        estimate = f"{mean:.3f} ± {(variance / batches[own]) ** 0.5:.3f}"
        lead = spread(rates["torchsens"] / rates[own])
        rows.append([own, lead, worker.first, worker.peak(), estimate])
    table([name, "time / torchsens's", "first call, s", "peak MB", "estimate"], rows)


def run(args: Namespace) -> None:
    for name in PROBLEMS:
        with ExitStack() as stack:
            compare(name, stack)
