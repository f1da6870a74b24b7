"""Our times on a GPU beside those of other libraries, which all take turns in this process."""

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch

from experiments import emulator
from experiments.benchmarks import fields_to_error
from experiments.benchmarks.comparison import best_batch
from experiments.benchmarks.measure import Timed, side_by_side, spread
from experiments.benchmarks.problems import PROBLEMS
from experiments.benchmarks.to_error import TRIAL, pairs_for, seeded
from experiments.common import Experiment
from experiments.gpu import fit

Row = list[str]  # the entrant, its figure, its time over ours, and its answer
ROUNDS = 3
_FIRST_PATHS = {"lorenz": 2**18, "lorenz96": 2**16, "network": 2**16}
_LONG_ENOUGH = 0.15  # seconds, for a batch to hide what a call costs
_TRAINING_SECONDS = 10.0


class Entrant(NamedTuple):
    module: str
    arguments: tuple[str, ...]  # that follow the problem's name

    def make(self, function: str, problem: str) -> Callable[..., Any]:
        module = importlib.import_module(f"experiments.{self.module}")
        return getattr(module, function)(problem, *self.arguments)


ENTRANTS = {
    "torchsens": Entrant("benchmarks.ours", ("auto", "cuda")),
    "numba-cuda": Entrant("gpu.peers_numba_cuda", ()),
    "JAX": Entrant("benchmarks.peers_jax", ("scan",)),
    "diffrax": Entrant("benchmarks.peers_jax", ("diffrax",)),
    "eager torch": Entrant("benchmarks.peers_torch", ("eager", "cuda")),
    "our torch backend": Entrant("benchmarks.ours", ("torch", "cuda")),
}
AVERAGERS = ["torchsens", "numba-cuda", "JAX"]


def _prepared(names: list[str], prepare: Callable[[Entrant], Any]) -> dict[str, Any]:
    """Without the peers that are missing or broken here."""
    found = {"torchsens": prepare(ENTRANTS["torchsens"])}
    for name in names[1:]:
        try:
            found[name] = prepare(ENTRANTS[name])
        except Exception as error:
            print(f"{name} is left out: {error!r:.2000}", flush=True)
    return found


def path_steps(problem: str) -> Iterator[Row]:
    def at_its_best_batch(entrant: Entrant) -> partial[Any]:
        run = entrant.make("runner", problem)
        return partial(run, best_batch(run, _FIRST_PATHS[problem], _LONG_ENOUGH))

    calls = _prepared(list(ENTRANTS), at_its_best_batch)
    timed, paths = side_by_side(calls, ROUNDS), {name: calls[name].args[0] for name in calls}
    rates = {name: paths[name] * PROBLEMS[problem].steps / timed[name].seconds for name in calls}
    for name, rate in rates.items():
        mean, variance = timed[name].result
        answer = f"{mean:.4f} ± {(variance / paths[name]) ** 0.5:.4f}"
        yield [name, f"{spread(rate)} a second", spread(rates["torchsens"] / rate), answer]


def time_to_error(problem: str) -> Iterator[Row]:
    def with_enough_pairs(entrant: Entrant) -> Callable[[], Any]:
        run = entrant.make("averager", problem)
        return seeded(run, pairs_for(problem, run(TRIAL, 0)[1]))

    yield from _seconds(side_by_side(_prepared(AVERAGERS, with_enough_pairs), ROUNDS))


def field_to_error(problem: str) -> Iterator[Row]:
    kinds = {"torchsens": "ours", "a torch loop": "plain"}
    with torch.device("cuda"):
        timed = side_by_side({n: fields_to_error.runner(problem, kinds[n]) for n in kinds}, 1)
    yield from _seconds(timed)


def fit_of_forcings() -> Iterator[Row]:
    yield from _seconds(side_by_side(fit.fitters("cuda"), 1))


def emulator_training() -> Iterator[Row]:
    """Each loop has the same time, so the rows differ in their errors."""
    with TemporaryDirectory() as logs:
        experiment = Experiment("emulator", "cuda", Path(logs), "default")
        found = emulator.trial(experiment, 0, _TRAINING_SECONDS)[1]
    for name in emulator.LOOPS:
        cost = "{updates} updates, after {pilot seconds:.2g} s".format_map(found[name])
        yield [name, cost, "", "{moments:.3f}, {autocorrelation:.3f}".format_map(found[name])]


def _seconds(timed: dict[str, Timed]) -> Iterator[Row]:
    for name, (seconds, results) in timed.items():
        ratio = spread(seconds / timed["torchsens"].seconds)
        yield [name, f"{spread(seconds)} s", ratio, "{:.4f} ± {:.4f}".format(*results[-1])]
