"""A map that draws its own additive noise, beside the same map with `sigma`."""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchsens
from experiments.benchmarks.first_call import Ring
from experiments.benchmarks.measure import side_by_side, spread, table

SIGMA = 0.25


class Circle(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(4.2))

    def forward(self, x: Tensor) -> Tensor:
        return self.gain * x.sin()


class Noisy(nn.Module):
    def __init__(self, step: nn.Module) -> None:
        super().__init__()
        self.step = step

    def forward(self, x: Tensor) -> Tensor:
        return self.step(x) + SIGMA * torch.randn_like(x)


def power(x: Tensor) -> Tensor:
    return x.square().mean(1)


def long_run(chain: torchsens.Map) -> None:
    torchsens.stationary(chain, power, [1.0], tol=0.02, seed=0)


def training_step(sites: int, paths: int, chain: torchsens.Map) -> None:
    torchsens.expectation(chain, power, torch.ones(sites), math.inf, paths=paths, seed=0).backward()


CALLS: dict[str, tuple[Callable[[], nn.Module], Callable[..., None]]] = {
    "a chaotic map of one number, `stationary` to 0.02": (Circle, long_run),
    "the same, a step of training on 16,384 paths": (Circle, partial(training_step, 1, 2**14)),
    "a network on 40 sites, a step of training on 128": (Ring, partial(training_step, 40, 128)),
}


def row(name: str) -> list[Any]:
    make, call = CALLS[name]
    torch.manual_seed(0)
    step = make()
    chains = {"own": torchsens.Map(Noisy(step), 0), "sigma": torchsens.Map(step, SIGMA)}
    timed = side_by_side({kind: partial(call, chain) for kind, chain in chains.items()}, rounds=7)
    internal, given = (each.seconds for each in timed.values())
    return [name, spread(given), spread(internal / given)]


def run(args: Namespace) -> None:
    warnings.simplefilter("ignore", torchsens.FallbackWarning)
    table(["", "seconds with `sigma`", "with its own draws / that"], map(row, CALLS))
