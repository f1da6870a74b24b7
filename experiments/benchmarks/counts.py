"""The slope of an outbreak's size to 2%, beside NumPy's differences with independent draws."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Binomial

import torchsens
from experiments.benchmarks.measure import side_by_side, spread, table

PEOPLE, RECOVERY = 10_000, 0.25
ACCURACY = 0.02
BATCH = 1024  # of NumPy's pairs, between looks at the error


class Outbreak(NamedTuple):
    contact: float
    first: int  # cases
    days: int
    bump: float  # NumPy's, which is given to it free. Its bias is about 1%, and is not counted.


OUTBREAKS = {
    "final size, 3 first cases": Outbreak(0.6, 3, 100, 0.037),
    "the same at a lower contact rate": Outbreak(0.4, 3, 150, 0.031),
    "size on day 12": Outbreak(0.6, 3, 12, 0.038),
    "final size, 100 first cases": Outbreak(0.6, 100, 100, 0.037),
}


class Day(nn.Module):
    def __init__(self, contact: float) -> None:
        super().__init__()
        self.contact = nn.Parameter(torch.tensor(contact))

    def forward(self, state: Tensor) -> Tensor:
        well, ill = state.unbind(-1)
        cases = Binomial(well, 1 - torch.exp(-self.contact * ill / PEOPLE)).sample()
        cured = Binomial(ill, torch.full_like(ill, 1 - np.exp(-RECOVERY))).sample()
        return torch.stack([well - cases, ill + cases - cured], -1)


def size(state: Tensor) -> Tensor:
    return PEOPLE - state[:, 0]


def ours(outbreak: Outbreak, tol: float, seeds: Iterator[int]) -> float:
    contact, first, days, _ = outbreak
    chain, x0 = torchsens.Map(Day(contact), 0), [float(PEOPLE - first), float(first)]
    found = torchsens.sensitivity(chain, size, x0, days, tol=tol, seed=next(seeds), progress=False)
    return float(found.grad["step.contact"])


def numpy_sizes(rng: np.random.Generator, contact: float, first: int, days: int) -> np.ndarray:
    well, ill = np.full(BATCH, PEOPLE - first), np.full(BATCH, first)
    for _ in range(days):
        cases = rng.binomial(well, 1 - np.exp(-contact * ill / PEOPLE))
        well, ill = well - cases, ill + cases - rng.binomial(ill, 1 - np.exp(-RECOVERY))
    return PEOPLE - well


def numpy_slope(outbreak: Outbreak, seeds: Iterator[int]) -> float:
    contact, first, days, bump = outbreak
    rng, slopes = np.random.default_rng(next(seeds)), np.empty(0)
    while not len(slopes) or slopes.std() > ACCURACY * abs(slopes.mean()) * len(slopes) ** 0.5:
        up, down = (numpy_sizes(rng, contact + side * bump, first, days) for side in (1, -1))
        slopes = np.append(slopes, (up - down) / (2 * bump))
    return float(slopes.mean())


def row(name: str) -> list[Any]:
    theirs = partial(numpy_slope, OUTBREAKS[name], itertools.count())
    calls = {"ours": partial(ours, OUTBREAKS[name], ACCURACY * theirs(), itertools.count())}
    timed = side_by_side(calls | {"NumPy": theirs})
    slopes = (f"{np.mean(each.results):.0f}" for each in timed.values())
    seconds, numpy_seconds = (each.seconds for each in timed.values())
    return [name, *slopes, spread(numpy_seconds), spread(seconds / numpy_seconds)]


def run(args: Namespace) -> None:
    table(["", "our slope", "NumPy's", "NumPy's seconds", "ours / that"], map(row, OUTBREAKS))


if __name__ == "__main__":
    run(Namespace())
