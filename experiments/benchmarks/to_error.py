"""Seconds to a given error in a long-time sensitivity, beside differences in other libraries."""

import itertools
import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack

from experiments.benchmarks.averages import AVERAGES, Slopes
from experiments.benchmarks.measure import Worker, installed, side_by_side, spread, table

ENTRANTS = {
    "torchsens": ("torchsens", "ours", ""),
    "numba": ("numba", "peers_numba", ""),
    "JAX": ("jax", "peers_jax", ""),
    "eager torch": ("torch", "peers_torch", ""),
}
TRIAL, _UNIT = 1024, 64  # pairs of paths


def pairs_needed(name: str) -> int:
    """Worked out once for all the peers, and not charged to them."""
    module = next(module for module, _ in installed(ENTRANTS).values() if module != "ours")
    with ExitStack() as stack:
        error = Worker(stack, module, "averager", name, "")(TRIAL, 0)[1]
    return pairs_for(name, error)


def pairs_for(name: str, error: float) -> int:
    """From the error of a trial."""
    return _UNIT * math.ceil(TRIAL * (error / AVERAGES[name].tol) ** 2 / _UNIT)


def seeded(worker: Callable[[int, int], Slopes], pairs: int) -> Callable[[], Slopes]:
    seeds = itertools.count(1)
    return lambda: worker(pairs, next(seeds))


def run(args: Namespace) -> None:
    for name, problem in AVERAGES.items():
        pairs = pairs_needed(name)
        with ExitStack() as stack:
            workers = {
                entrant: Worker(stack, module, "averager", name, kind)
                for entrant, (module, kind) in installed(ENTRANTS).items()
            }
            timed = side_by_side(
                {entrant: seeded(worker, pairs) for entrant, worker in workers.items()}
            )
        rows = [
            [
                entrant,
                spread(timed[entrant].seconds),
                spread(timed[entrant].seconds / timed["torchsens"].seconds),
                worker.first,
                "{:.4f} ± {:.4f}".format(*timed[entrant].result),
            ]
            for entrant, worker in workers.items()
        ]
        header = ["seconds", "time / torchsens's", "first call, s", "estimate"]
        table([f"{name}, to {problem.tol}", *header], rows)
