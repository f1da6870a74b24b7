"""The wait for a first result. This module must not import torchsens until the clock runs."""

import importlib
import math
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from experiments.benchmarks.measure import cold, spread, table

ROUNDS = 3


def seconds() -> float:
    began = time.perf_counter()
    torchsens = importlib.import_module("torchsens")
    model = torchsens.models.Lorenz63()
    torchsens.sensitivity(model, lambda x: x[:, 2], model.x0, 10.0, paths=4096, wrt="rho")
    return time.perf_counter() - began


class Atmosphere(nn.Module):
    """The tutorial's model."""

    def __init__(self) -> None:
        super().__init__()
        self.heating = nn.Parameter(torch.tensor(8.0))
        self.contrast = nn.Parameter(torch.tensor(1.0))

    def forward(self, state: Tensor) -> Tensor:
        x, y, z = state.unbind(-1)
        dx = (self.heating - x) / 4 - y * y - z * z
        dy = x * y - 4 * x * z - y + self.contrast
        dz = 4 * x * y + x * z - z
        return torch.stack([dx, dy, dz], -1)


class Ring(nn.Module):
    """A convolutional map of 5,377 weights."""

    def __init__(self) -> None:
        super().__init__()
        first, second = (nn.Conv1d(n, 32, 5, padding=2, padding_mode="circular") for n in (1, 32))
        self.net = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), nn.Conv1d(32, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        return 0.8 * x + self.net(x[:, None])[:, 0]


def tutorial(torchsens: Any) -> Callable[[], Any]:
    args = torchsens.SDE(Atmosphere(), 0.3), lambda x: x[:, 0], [1.0, 0.0, 0.0]
    return lambda: torchsens.stationary(*args, tol=0.01, seed=0, progress=False)


def network(torchsens: Any) -> Callable[[], Any]:
    args = torchsens.Map(Ring(), 0.5), lambda x: x.square().mean(1), torch.zeros(40), math.inf
    return lambda: torchsens.expectation(*args, paths=128, seed=0).backward()


CALLS = {
    "the tutorial's model, `stationary` to 0.01": tutorial,
    "a convolutional map on 40 sites, `expectation` and its backward pass": network,
}


def twice(name: str) -> list[float]:
    """The seconds of a first call and of a second, on one thread."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    call, times = CALLS[name](importlib.import_module("torchsens")), []
    for _ in range(2):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return times


def run(args: Namespace) -> None:
    rows = []
    for name in CALLS:
        rounds = [cold(__name__, "twice", name) for _ in range(ROUNDS)]
        rows.append([name, *map(spread, zip(*rounds))])
    table(["call, in a new process with empty caches", "first, s", "second, s"], rows)
