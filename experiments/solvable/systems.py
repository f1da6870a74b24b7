"""What a family of solvable models must give: its equation, and its exact law."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit

if TYPE_CHECKING:
    from experiments.solvable.statistics import Statistic

# Each knob of a system multiplies one of its terms, and is 1 as drawn unless it is `at_zero`. A
# factor is a number or a tensor with no axes, but that of "noise" may have an entry for each
# coordinate, and one that an anomaly moves has a row for each path.
Factors = dict[str, Any]

# Points in a period. Their mean is exact for all harmonics below this, and ours die out far sooner.
PHASES = 32


class Law(NamedTuple):
    """The law of one number, as a mixture of normal laws. Each field has an entry for each."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    @staticmethod
    def normal(means: Tensor, variance: Tensor) -> "Law":
        """An even mixture, with one variance."""
        means = means.reshape(-1)
        return Law(torch.ones_like(means) / len(means), means, variance.expand_as(means))

    @staticmethod
    def mix(laws: list["Law"]) -> "Law":
        weights, means, variances = map(torch.cat, zip(*laws))
        return Law(weights / len(laws), means, variances)


@dataclass(kw_only=True)
class System:
    """dz = drift dt + noise dW, or z' = drift + noise ξ if it has a `dt`.

    States are of order one, and so is the slowest rate. A chaotic flow keeps its published scales.
    """

    traits: list[str]
    knobs: list[str]
    constants: dict[str, Tensor]  # "G" is the noise as drawn, with a row for each coordinate
    stiffness: float
    dt: float | None = None
    delay: float | None = None  # if it has one, its drift takes the past too
    period: float | None = None
    timed: bool = False  # whether the drift reads the time
    steady_noise: bool = True
    settles: bool = True  # whether it has a long-time average
    has_energy: bool = False
    chaotic: bool = False
    known_at_finite_T: bool = True
    noise_knobs: tuple[str, ...] = ("noise",)  # those that the noise reads
    # What a family may fix, where a random choice would miss its point.
    start: str = ""  # where `draw_start` puts the paths
    statistics: list["Statistic"] = field(default_factory=list)
    studied: str = ""  # a knob that always has a parameter
    at_zero: str = ""  # a knob whose factor, and whose parameter, are 0 as drawn

    @property
    def size(self) -> int:
        return len(self.constants["G"])

    @property
    def diagonal_noise(self) -> bool:
        G = self.constants["G"]
        return self.steady_noise and torch.equal(G, G.diagonal().diag())

    def horizons(self, T: float) -> list[float]:
        """Which of T and the long run have a known law."""
        return [T] * self.known_at_finite_T + [math.inf] * self.settles

    def drawn_factors(self) -> Factors:
        return {knob: 0.0 if knob == self.at_zero else 1.0 for knob in self.knobs}

    def draw_start(self, chance: Chance) -> Tensor:
        return chance.signed(self.size)

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        raise NotImplementedError

    def noise(self, t: Tensor, factors: Factors, kit: Kit) -> Tensor:
        return scale_rows(kit.constant("G"), factors["noise"])

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        """Of direction · z(T). If T is infinite, of that at a random time in the long run."""
        raise NotImplementedError

    def only(self, knobs: list[str]) -> "System":
        """The same system, with shorter code if only these knobs are ever turned."""
        return self

    def noise_covariance(self, factors: Factors) -> Tensor:
        G = scale_rows(self.constants["G"], factors["noise"])
        return G @ G.T


def scaled(factor: Any, term: Tensor) -> Tensor:
    """Nobody writes a factor of 1, and the time to trace a model grows with each operation."""
    return term if isinstance(factor, float) and factor == 1 else factor * term


def scale_rows(matrix: Tensor, factor: Any) -> Tensor:
    return scaled(factor[:, None] if getattr(factor, "ndim", 0) else factor, matrix)


def phases(period: float) -> Tensor:
    return torch.arange(PHASES, dtype=torch.float64) * period / PHASES
