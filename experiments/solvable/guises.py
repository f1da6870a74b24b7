"""Other ways to give a model: in parts, with its own noise, a law of starts, or a clock."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.linear import Linear, LinearMap
from experiments.solvable.systems import Factors, Law, System, phases


def _box_muller(like: Tensor) -> Tensor:
    radius = (-2 * (1 - torch.rand_like(like)).log()).sqrt()
    return radius * torch.cos(2 * math.pi * torch.rand_like(like))


# Each gives standard normals in the shape of its argument.
DRAWS: dict[str, Callable[[Tensor], Tensor]] = {
    "randn_like": torch.randn_like,
    "rsample": lambda like: torch.distributions.Normal(torch.zeros_like(like), 1.0).rsample(),
    "Box-Muller": _box_muller,
    "a random sign": lambda like: (
        torch.randn_like(like).abs() * (2 * torch.bernoulli(torch.full_like(like, 0.5)) - 1)
    ),
}


@dataclass(frozen=True)
class Guise:
    parts: str = ""  # "tuple" or "dict": the first coordinate, and the rest
    draws: str = ""  # how a map draws its own noise
    scatter: float = 0.0  # the deviation of each coordinate of the start
    timed: bool = False  # whether the observable has a weight that follows the time

    def traits(self) -> list[str]:
        optional = {
            f"a {self.parts} of parts": self.parts,
            f"draws by {self.draws}": self.draws,
            "drawn starts": self.scatter,
            "observes the time": self.timed,
        }
        return [name for name, has in optional.items() if has]

    def split(self, x: Tensor) -> Any:
        if not self.parts:
            return x
        parts = x[..., 0], x[..., 1:]
        return parts if self.parts == "tuple" else dict(zip(("first", "rest"), parts))

    def joined(self, state: Any) -> Tensor:
        if not self.parts:
            return state
        first, rest = state.values() if self.parts == "dict" else state
        return torch.cat([first[:, None], rest], 1)

    def weight(self, system: System, t: Tensor) -> Tensor:
        return 1 + 0.8 * torch.cos(2 * math.pi * t / system.period + 1)

    def law(self, system: System, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        """With the scatter of the start, in which the mean is linear."""
        law = usual = system.law(factors, z0, T, direction)
        for move in self.scatter * torch.eye(len(z0)).double() if self.scatter else ():
            change = system.law(factors, z0 + move, T, direction).means - usual.means
            law = law._replace(variances=law.variances + change**2)
        return law

    def weighted(self, system: System, law: Law, T: float, power: int) -> Law:
        """So that a moment under it is that of the statistic times the weight."""
        if not self.timed:
            return law
        t = phases(system.period) if math.isinf(T) else torch.tensor(T).double()
        return law._replace(weights=law.weights * self.weight(system, t) ** power)


def draw_guise(seed: int, system: System, *, plain: bool, has_sigma: bool, by_sigma: bool) -> Guise:
    """`plain` says that the state is linear in z, and `by_sigma` that a parameter is `sigma`."""
    chance, linear = Chance(f"guise {seed}"), type(system) in (Linear, LinearMap)
    parted = has_sigma and system.size > 1 and system.diagonal_noise and not by_sigma
    draws = system.dt and system.constants["G"].any() and chance.happens(0.6)
    return Guise(
        parts=chance.weighted({"": 2, "tuple": 1, "dict": 1}) if parted else "",
        draws=chance.choice(list(DRAWS)) if draws else "",
        scatter=chance.uniform(0.1, 0.6) * (linear and plain and chance.happens(0.25)),
        timed=bool(linear and system.period and chance.happens(0.5)),
    )
