"""What a family of solvable models must give: its equation, and its exact law."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from experiments.solvable.habits import Kit

# Each knob of a system multiplies one of its terms, and is 1 as drawn. A factor is a number or a
# tensor with no axes, but that of "noise" may have an entry for each coordinate.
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

    States are of order one, and so is the slowest rate.
    """

    traits: list[str]
    knobs: list[str]
    constants: dict[str, Tensor]  # "G" is the noise as drawn, with a row for each coordinate
    stiffness: float
    dt: float | None = None
    period: float | None = None
    timed: bool = False  # whether the drift reads the time
    steady_noise: bool = True
    settles: bool = True  # whether it has a long-time average
    has_energy: bool = False

    @property
    def size(self) -> int:
        return len(self.constants["G"])

    @property
    def diagonal_noise(self) -> bool:
        G = self.constants["G"]
        return self.steady_noise and torch.equal(G, G.diagonal().diag())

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
