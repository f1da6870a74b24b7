"""Gradient systems: a quartic well, with one or two minima, beside harmonic ones."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.couplings import spread_rates
from experiments.solvable.habits import Kit, force
from experiments.solvable.systems import Factors, Law, System, scaled

Shape = tuple[float, float, float]  # a, b and c of the energy


@dataclass(kw_only=True)
class Well(System):
    """The energy is a y⁴/4 − b y²/2 − c y in the first coordinate, and harmonic in the others."""

    shape: Shape
    # No drawn well has weight beyond the grid, and a finer one changes no answer by 1e-8.
    spacing: float = 0.06
    points_each_side: int = 75

    @property
    def grid(self) -> Tensor:
        reach = self.points_each_side
        return self.spacing * torch.arange(-reach, reach + 1, dtype=torch.float64)

    def _coefficients(self, factors: Factors) -> list[Tensor]:
        return [
            factors[name] * coefficient
            for name, coefficient in zip(("wall", "hump", "tilt"), self.shape)
        ]

    def _energy(self, y: Tensor, factors: Factors) -> Tensor:
        a, b, c = self._coefficients(factors)
        return a * y**4 / 4 - b * y**2 / 2 - c * y

    def _force(self, y: Tensor, factors: Factors) -> Tensor:
        a, b, c = self._coefficients(factors)
        return c + b * y - a * y**3

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        harmonic = scaled(factors["fast_rate"], kit.times("springs", z)) + kit.constant("load")
        if kit.habits.autograd:
            return force(lambda z: self._energy(z[:, :1], factors), z) + harmonic
        return torch.cat([self._force(z[:, :1], factors), harmonic[:, 1:]], 1)

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        diffusion = self.noise_covariance(factors).diagonal() / 2
        rates = -factors["fast_rate"] * self.constants["springs"].diagonal()[1:]
        left = 0 * rates if math.isinf(T) else torch.exp(-rates * T)
        rest = self.constants["load"][1:] / rates
        means = direction[0] * self.grid + direction[1:] @ (rest + left * (z0[1:] - rest))
        variance = direction[1:] ** 2 @ (diffusion[1:] / rates * (1 - left**2))
        weights = self._weights(factors, diffusion[0], z0[0], T)
        return Law(weights, means, variance.expand_as(means))

    def _weights(self, factors: Factors, D: Tensor, y0: Tensor, T: float) -> Tensor:
        """The first coordinate's law on the grid.

        Its density is exp(−U/2D) ψ, where ψ' = D ψ_yy − (U_y²/4D − U_yy/2) ψ. That is solved in
        a basis of sinc functions, whose error falls exponentially with the spacing.
        """
        grid, spacing = self.grid, self.spacing
        energy = self._energy(grid, factors)
        if math.isinf(T):
            return torch.softmax(-energy / D, 0)
        a, b, _ = self._coefficients(factors)
        potential = self._force(grid, factors) ** 2 / (4 * D) - (3 * a * grid**2 - b) / 2
        gaps = ((grid[:, None] - grid) / spacing).round()
        second = torch.where(gaps == 0, -(math.pi**2) / 3, -2 * (-1) ** gaps / gaps**2)
        flow = torch.linalg.matrix_exp(T * (D * second / spacing**2 - potential.diag()))
        wave = flow @ torch.sinc((grid - y0) / spacing)
        return wave * torch.exp((self._energy(y0, factors) - energy) / (2 * D))


def harmonic_constants(
    chance: Chance, size: int, stiffness: float, noise: tuple[float, float]
) -> dict[str, Tensor]:
    """Of the harmonic coordinates, and of the noise, whose first level is in the given range."""
    rates = spread_rates(chance, size, stiffness)
    levels = rates.sqrt() * chance.between(0.4, 0.9, size) * (chance.between(0, 1, size) < 0.7)
    levels[0], rates[0] = chance.uniform(*noise), 0
    return {"springs": -rates.diag(), "load": rates * chance.signed(size), "G": levels.diag()}


def draw_well(chance: Chance, size: int, stiffness: float, horizon: float) -> System:
    constants = harmonic_constants(chance, size, stiffness, noise=(0.8, 1.2))
    shape = (chance.uniform(0.8, 1.5), float(chance.signed()), 0.4 * float(chance.signed()))
    return Well(
        traits=["double well" if shape[1] > 0 else "quartic well"],
        knobs=["wall", "hump", "tilt", "fast_rate", "noise"],
        constants=constants,
        stiffness=stiffness,
        shape=shape,
        has_energy=True,
    )
