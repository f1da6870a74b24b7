"""Statistics with a kink: the payoffs of options on a combination of normal coordinates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from experiments.solvable.chance import Chance
from experiments.solvable.statistics import Statistic, deviations
from experiments.solvable.systems import Law

# In deviations from the middle. One path in 4,000 gets this far.
FARTHEST_STRIKE = 3.5
# Below this, the noise hardly reaches a combination, and nobody would write an option on it.
_LEAST_VARIANCE = 1e-2


class Kink(NamedTuple):
    function: Callable[[Tensor], Tensor]  # of the excess over the strike
    sides: tuple[int, ...]  # of the strike, on which it pays the distance


KINKS = {
    "call by relu": Kink(torch.relu, (1,)),
    "call by maximum": Kink(lambda excess: torch.maximum(excess, torch.zeros_like(excess)), (1,)),
    "put by clamp": Kink(lambda excess: (-excess).clamp(min=0), (-1,)),
    "put by where": Kink(lambda excess: torch.where(excess < 0, -excess, 0.0), (-1,)),
    "straddle": Kink(torch.abs, (1, -1)),
}


@dataclass
class Payoff(Statistic):
    kink: Kink
    strike: float

    def __call__(self, s: Tensor) -> Tensor:
        return self.kink.function(s - self.strike)

    def moment(self, law: Law, power: int = 1) -> Tensor:
        deviation = deviations(law)
        moneyness = (law.means - self.strike) / deviation
        moments = sum(_partial_moment(side * moneyness, power) for side in self.kink.sides)
        return law.weights @ (deviation**power * moments)


def _partial_moment(d: Tensor, power: int) -> Tensor:
    """The mean of relu(d + ξ) or of its square, for a standard normal ξ: Bachelier's formula."""
    density = torch.exp(-(d**2) / 2) / math.sqrt(2 * math.pi)
    first = d * ndtr(d) + density
    return first if power == 1 else d * first + ndtr(d)


def _quantile(law: Law, score: float) -> float:
    """The level that the mixture passes as rarely as a normal law passes `score` deviations."""
    deviation = deviations(law)
    levels = law.means + score * deviation
    levels = torch.linspace(levels.min(), levels.max(), 200, dtype=torch.float64)
    below = ndtr((levels[:, None] - law.means) / deviation) @ law.weights
    return float(levels[(torch.special.ndtri(below) - score).abs().argmin()])


def draw_payoff(chance: Chance, direction: Tensor, laws: Callable[[Tensor], list[Law]]) -> Payoff:
    """On that combination, or on a coordinate if the noise misses it.

    `laws` gives those of a combination, at each horizon that will be asked for.
    """

    def noisiness(candidate: Tensor) -> float:
        return min(_LEAST_VARIANCE, *(float(law.variances.min()) for law in laws(candidate)))

    direction = max([direction, *torch.eye(len(direction)).double()], key=noisiness)
    name = chance.choice(list(KINKS))
    side, distance = chance.choice(KINKS[name].sides), chance.uniform(0, FARTHEST_STRIKE)
    # One strike serves every horizon. It is that far out in one, and nearer in the other.
    strikes = [_quantile(law, side * distance) for law in laws(direction)]
    strike = min(strikes) if side > 0 else max(strikes)
    return Payoff(f"{name} {distance:.1f} deviations out", direction, KINKS[name], strike)
