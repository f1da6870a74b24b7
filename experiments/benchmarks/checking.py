"""What the check adds to a default call."""

import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchsens
from experiments.benchmarks.measure import side_by_side, spread, table
from experiments.benchmarks.ours import energy
from experiments.common import height
from torchsens.models import Lorenz63, Lorenz96, OrnsteinUhlenbeck

ROUNDS = 5


def square(state: Tensor) -> Tensor:
    return state[:, 0] ** 2


def calls() -> dict[str, Any]:
    lorenz, ode, ring = Lorenz63(), Lorenz63(sigma=0), Lorenz96(forcing=[8.0] * 40)
    linear, stiff = OrnsteinUhlenbeck(), OrnsteinUhlenbeck(rate=[1.0, 1000.0])
    long, finite = (
        partial(torchsens.stationary, tol=0.01),
        partial(torchsens.sensitivity, paths=4096),
    )

    def trained(**options: Any) -> None:
        torchsens.expectation(lorenz, height, lorenz.x0, math.inf, paths=256, **options).backward()

    return {
        "Ornstein-Uhlenbeck, `mlmc`": partial(torchsens.mlmc, linear, square, [1.0], 1.0, tol=0.01),
        "Lorenz, `sensitivity` to T = 10": partial(finite, lorenz, height, lorenz.x0, 10.0),
        "Lorenz, `stationary`": partial(long, lorenz, height, lorenz.x0, wrt="rho"),
        "Lorenz's ODE, `stationary`": partial(long, ode, height, ode.x0, wrt="rho"),
        "Lorenz-96 by 40 forcings, `stationary`": partial(
            long, ring, energy, ring.x0, wrt="forcing"
        ),
        "rates 1 and 1,000, `sensitivity` to T = 2": partial(
            finite, stiff, square, torch.ones(2), 2.0
        ),
        "the same, `stationary`": partial(long, stiff, square, torch.ones(2)),
        "Lorenz, a warm `expectation`": trained,
    }


def seeded(call: Any, seeds: Iterator[int], check: bool) -> Any:
    """Each round has a seed of its own, since now and then a gap calls for a second plain run."""
    return call(seed=next(seeds), check=check)


def run(args: Namespace) -> None:
    rows = []
    for name, call in calls().items():
        both = {
            str(check): partial(seeded, call, itertools.count(), check) for check in (False, True)
        }
        off, on = side_by_side(both, ROUNDS).values()
        resolution = on.result.settings.get("check_resolution", "") if on.result else ""
        rows.append([name, spread(off.seconds), spread(on.seconds - off.seconds), resolution])
    table(["call", "seconds without", "seconds added", "`check_resolution`"], rows)
