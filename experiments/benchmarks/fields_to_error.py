"""Seconds to a given error on fields, by the default call with its check, beside a plain loop."""

import itertools
import warnings
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

import torchsens
from experiments.benchmarks import plain_fields
from experiments.benchmarks.averages import Slopes
from experiments.benchmarks.fields import KuramotoSivashinsky
from experiments.benchmarks.long_time import SEEDS
from experiments.benchmarks.measure import Worker, side_by_side, spread, table
from experiments.benchmarks.ours import energy


class Field(NamedTuple):
    problem: Callable[[], tuple[Any, ...]]
    plain: Callable[[], Slopes]
    tol: float
    reference: float | None  # with none, the real error is the spread between the seeds


def _sivashinsky(points: int, length: float, reference: float) -> Field:
    def problem() -> tuple[Any, ...]:
        sde = torchsens.SDE(KuramotoSivashinsky(points, length), plain_fields.SIGMA)
        return sde, energy, 0.1 * torch.randn(points)

    return Field(problem, partial(plain_fields.sivashinsky, points, length), 0.05, reference)


def _kolmogorov() -> tuple[Any, ...]:
    flow = plain_fields.Kolmogorov()
    x0 = flow.start()
    return torchsens.Map(flow, 0, dt=flow.dt, shape=x0.shape), plain_fields.enstrophy, x0


FIELDS = {
    "Kuramoto-Sivashinsky, 96 points": _sivashinsky(96, 50.0, -1.73),
    "Kuramoto-Sivashinsky, 128 points": _sivashinsky(128, 64.0, -1.75),
    "Kolmogorov's flow, 16 × 16": Field(_kolmogorov, plain_fields.kolmogorov, 1.5, None),
}


def runner(name: str, kind: str) -> Callable[[], tuple[float, ...]]:
    """Each call takes the next seed, and gives the slope, its error and our path-steps."""
    field, seeds = FIELDS[name], itertools.count()

    def run() -> tuple[float, ...]:
        torch.manual_seed(next(seeds))
        if kind == "plain":
            return *field.plain(), 0
        with warnings.catch_warnings(action="ignore", category=torchsens.FallbackWarning):
            estimate = torchsens.stationary(*field.problem(), tol=field.tol)
        assert estimate.converged, estimate.warnings
        (grad,), (error,) = estimate.grad.values(), estimate.grad_stderr.values()
        return float(grad), float(error), estimate.steps

    return run


def on_one_thread(name: str, kind: str) -> Callable[[], tuple[float, ...]]:
    torch.set_num_threads(1)
    return runner(name, kind)


def row(name: str) -> list[Any]:
    field = FIELDS[name]
    with ExitStack() as stack:
        workers = {
            kind: Worker(stack, "fields_to_error", "on_one_thread", name, kind)
            for kind in ("ours", "plain")
        }
        ours, plain = side_by_side(dict(workers), SEEDS).values()
    (slopes, stated, steps), (theirs, their_errors, _) = (
        np.array(timing.results).T for timing in (ours, plain)
    )
    gaps = slopes - (field.reference or slopes.mean())
    return [
        f"{name}, to {field.tol}",
        spread(ours.seconds),
        spread(ours.seconds / plain.seconds),
        workers["ours"].first / float(np.median(plain.seconds)),
        spread(steps / 1e6),
        f"{slopes.mean():.4g}",
        float(np.sum(gaps**2) / (SEEDS - (not field.reference))) ** 0.5,
        float(np.mean(stated**2)) ** 0.5,
        f"{theirs.mean():.4g}, each ± {their_errors.mean():.2g}",
    ]


def run(args: Namespace) -> None:
    times = ["seconds", "ours / the plain loop's", "the same for a first call"]
    errors = ["million path-steps", "mean", "real error", "stated", "the plain loop's mean"]
    table(["", *times, *errors], map(row, FIELDS))
