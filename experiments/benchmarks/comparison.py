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
    for entrant, (module, kind) in installed(ENTRANTS).items():
        workers[entrant] = Worker(stack, module, "runner", name, kind)
        batches[entrant] = best_batch(workers[entrant], _FIRST[name])
    timed = side_by_side(
        {entrant: partial(workers[entrant], batches[entrant]) for entrant in workers}
    )
    rates = {
        entrant: batches[entrant] * PROBLEMS[name].steps / timed[entrant].seconds
        for entrant in workers
    }
    print(f"torchsens: {spread(rates['torchsens'])} path-steps a second\n")
    rows = []
    for entrant, worker in workers.items():
        mean, variance = timed[entrant].result
        estimate = f"{mean:.3f} ± {(variance / batches[entrant]) ** 0.5:.3f}"
        lead = spread(rates["torchsens"] / rates[entrant])
        rows.append([entrant, lead, worker.first, worker.peak(), estimate])
    table([name, "time / torchsens's", "first call, s", "peak MB", "estimate"], rows)


def run(args: Namespace) -> None:
    for name in PROBLEMS:
        with ExitStack() as stack:
            compare(name, stack)
