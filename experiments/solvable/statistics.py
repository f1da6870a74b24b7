"""Statistics: functions of one linear combination of a system's coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.systems import Law

# Gauss-Hermite quadrature, which is exact to rounding for the smooth functions below.
_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(80))
# Keeps the root of a zero variance differentiable, and is far too small to move an answer.
_LEAST_VARIANCE = 1e-20
# A level further than this many deviations from the mean makes a rare event, which is expensive.
_RARE = 1.5

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": lambda s: s,
    "square": lambda s: s**2,
    "cosine": torch.cos,
    "sigmoid": torch.sigmoid,
}
KINDS = {"mean": 3, "square": 4, "cosine": 1, "sigmoid": 1, "probability": 1}


@dataclass
class Statistic:
    name: str
    direction: Tensor

    def __call__(self, s: Tensor) -> Tensor:
        return FUNCTIONS[self.name](s)

    def moment(self, law: Law, power: int = 1) -> Tensor:
        points = law.means[:, None] + deviations(law)[:, None] * _NODES
        return law.weights @ self(points) ** power @ _WEIGHTS / _WEIGHTS.sum()


@dataclass
class Probability(Statistic):
    level: float

    def __call__(self, s: Tensor) -> Tensor:
        return (s > self.level).to(s.dtype)

    def moment(self, law: Law, power: int = 1) -> Tensor:
        return law.weights @ torch.special.ndtr((law.means - self.level) / deviations(law))


def deviations(law: Law) -> Tensor:
    return law.variances.clamp(min=_LEAST_VARIANCE).sqrt()


def draw_statistic(
    chance: Chance, size: int, coordinate: int, laws: Callable[[Tensor], list[Law]]
) -> Statistic:
    """Of that coordinate, or of a mixture of all.

    `laws` gives those of a combination, at each horizon that will be asked for.
    """
    direction = chance.signed(size) / math.sqrt(size)
    if chance.happens(0.6):
        direction = torch.eye(size, dtype=torch.float64)[coordinate]
    name = chance.weighted(KINDS)
    if name != "probability":
        return Statistic(name, direction)
    law = Law.mix(laws(direction))
    level = float(law.weights @ law.means)
    if ((law.means - level).abs() < _RARE * law.variances.sqrt()).all():
        return Probability(name, direction, level)
    return Statistic("square", direction)
