"""Chaotic flows, whose slopes in the long run a symmetry fixes.

If dy = f(y) dt + G dW, then z(t) = c + s y(k t) has dz = s k f((z − c) / s) dt + s √k G dW. So the
mean of z has the slope 1 by the shift c, (mean − c) / s by the scale s, and 0 by the speed k.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.solvable.attractors import ATTRACTORS, LORENZ_63, Attractor, sample
from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit
from experiments.solvable.statistics import Statistic
from experiments.solvable.systems import Factors, Law, System, scaled


@dataclass
class Homogeneous(Statistic):
    """Its mean is a known part, plus scale^degree times a number that no symmetry fixes."""

    degree: int


@dataclass
class Product(Statistic):
    """Of two combinations, one for each row of `direction`."""

    def __call__(self, *combinations: Tensor) -> Tensor:
        return math.prod(combinations)


@dataclass(kw_only=True)
class Flow(System):
    attractor: Attractor

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        y = scaled(1 / factors["scale"], z - scaled(factors["shift"], kit.constant("centre")))
        velocity = kit.times("linear", y) + self.attractor.nonlinear(y)
        return scaled(factors["speed"], scaled(factors["scale"], velocity))

    def noise(self, t: Tensor, factors: Factors, kit: Kit) -> Tensor:
        return scaled(factors["speed"] ** 0.5, scaled(factors["scale"], kit.constant("G")))

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        """A sample's. If `direction` has two rows, it is the law of their product."""
        y = sample(self.attractor, float(self.constants["G"][0, 0]))
        z = factors["shift"] * self.constants["centre"] + factors["scale"] * y
        values = (z @ torch.atleast_2d(direction).T).prod(1)
        return Law.normal(values, variance=z.new_zeros(()))

    def draw_start(self, chance: Chance) -> Tensor:
        centre = self.drawn_factors()["shift"] * self.constants["centre"]
        nudge = 0.1 * self.attractor.width * chance.signed(self.size)
        return centre + centre.new_tensor(self.attractor.point) + nudge


def draw_flow(chance: Chance) -> Flow:
    attractor = chance.weighted(ATTRACTORS)
    size = len(attractor.point)
    noise = chance.choice(attractor.noises) if chance.happens(0.6) else 0.0
    coordinates = chance.sample(range(size), 1 + chance.happens(0.35))
    return Flow(
        traits=[attractor.name, f"noise {noise:g}" if noise else "no noise"],
        knobs=["shift", "scale", "speed"],
        noise_knobs=("scale", "speed"),
        constants={
            "linear": attractor.linear,
            "centre": attractor.width * chance.signed(size),
            "G": noise * torch.eye(size).double(),
        },
        stiffness=10.0,  # about the ratio of the fastest rate to the rate of mixing
        chaotic=True,
        known_at_finite_T=False,
        start="the attractor",
        statistics=[_draw_statistic(chance, attractor, index) for index in coordinates],
        attractor=attractor,
    )


def _draw_statistic(chance: Chance, attractor: Attractor, coordinate: int) -> Statistic:
    axes = torch.eye(len(attractor.point)).double()
    if attractor is not LORENZ_63 or coordinate == 2:
        return Homogeneous("mean", axes[coordinate], degree=1)
    # E x = E y = 0, which also leaves E (c + s x)² = c² + s² E x², and E x (y − x) is known.
    return chance.choice(
        [
            Statistic("mean", axes[coordinate]),
            Homogeneous("square", axes[coordinate], degree=2),
            Product("xy - x²", torch.stack([axes[0], axes[1] - axes[0]])),
        ]
    )
