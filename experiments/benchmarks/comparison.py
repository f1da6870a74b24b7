"""torchsens beside other libraries, each in a fresh process, on the same estimator."""

import importlib
import importlib.util
import time
from argparse import Namespace

from experiments.benchmarks.measure import cold, megabytes, side_by_side, table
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
ERROR = 1e-3
_FIRST = {"lorenz": 8192, "lorenz96": 1024, "network": 4096}  # paths


def measure(name: str, entrant: str) -> list[float]:
    """A library's best rate over batches that grow until a step's overhead no longer counts."""
    _, module, kind = ENTRANTS[entrant]
    runner = importlib.import_module(f"experiments.benchmarks.{module}").runner
    began, paths, rate = time.perf_counter(), _FIRST[name], 0.0
    call = runner(name, kind)
    call(paths)
    first = time.perf_counter() - began
    while True:
        seconds, (mean, variance) = side_by_side({"": lambda n=paths: call(n)}, 2)[""]
        rate = max(rate, paths * PROBLEMS[name].steps / seconds)
        if seconds > 0.5 and paths > _FIRST[name]:
            return [rate, first, megabytes(), mean, variance, paths]
        paths *= 4


def run(args: Namespace) -> None:
    for name, problem in PROBLEMS.items():
        present = [
            own for own, (library, *_) in ENTRANTS.items() if importlib.util.find_spec(library)
        ]
        results = {own: cold(__name__, "measure", name, own) for own in present}
        ours, *_, variance, _ = results["torchsens"]
        rows = [
            [
                own,
                rate,
                ours / rate,
                first,
                round(memory),
                variance / ERROR**2 * problem.steps / rate,
                f"{mean:.3f} ± {(spread / paths) ** 0.5:.3f}",
            ]
            for own, (rate, first, memory, mean, spread, paths) in results.items()
        ]
        header = [name, "path-steps / s", "torchsens is faster by", "first call, s", "peak MB"]
        table([*header, f"s to error {ERROR}", "estimate"], rows)
        if missing := [own for own in ENTRANTS if own not in present]:
            print(f"not installed: {', '.join(missing)}\n")
