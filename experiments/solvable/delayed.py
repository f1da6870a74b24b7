"""A coordinate with linear delayed feedback, beside harmonic ones. Its law is normal."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit
from experiments.solvable.systems import Factors, Law, System, scaled
from experiments.solvable.wells import harmonic_constants

# Gauss-Legendre quadrature, which is exact to rounding over one delay.
_NODES, _WEIGHTS = map(torch.from_numpy, np.polynomial.legendre.leggauss(24))
_FORGOTTEN = 60.0  # a time by which every drawn system has forgotten its start


def pulse_integrals(a: Tensor, b: Tensor, tau: Tensor, T: float) -> tuple[Tensor, Tensor]:
    """∫ X and ∫ X² up to T, where X' = −a X − b X(t − τ), and X jumps from 0 to 1 at time 0.

    X(t) = Σ (−b)^k (t − kτ)^k exp(−a (t − kτ)) / k!, over the k with kτ < t. The limit of the
    second integral is Küchler and Mensch's.
    """
    if T > _FORGOTTEN:
        omega = (b * b - a * a + 0j).sqrt()
        square = (1 + b * (omega * tau).sin() / omega) / (2 * (a + b * (omega * tau).cos()))
        return 1 / (a + b), square.real
    k = torch.arange(math.ceil(T / float(tau.detach())), dtype=torch.float64)
    lengths = (T - k * tau).minimum(tau)[:, None]
    t = (k * tau)[:, None] + lengths * (1 + _NODES) / 2
    ages = t[..., None] - k * tau
    since = ages.clamp(min=1e-300)
    terms = (-b.sign()) ** k * (k * (b.abs() * since).log() - a * since - (k + 1).lgamma()).exp()
    pulse, weights = terms.where(ages > 0, 0).sum(2), lengths * _WEIGHTS / 2
    return (weights * pulse).sum(), (weights * pulse**2).sum()


@dataclass(kw_only=True)
class Delayed(System):
    """The first coordinate's drift is c − a y − b y(t − τ)."""

    shape: tuple[float, float, float]  # a, b and c

    def _coefficients(self, factors: Factors) -> list[Tensor]:
        knobs = "rate", "feedback", "offset"
        return [factors[knob] * number for knob, number in zip(knobs, self.shape)]

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        """The part that does not read the past."""
        a, _, c = self._coefficients(factors)
        harmonic = scaled(factors["fast_rate"], kit.times("springs", z)) + kit.constant("load")
        return torch.cat([c - a * z[:, :1], harmonic[:, 1:]], 1)

    def feedback(self, past: Tensor, factors: Factors) -> Tensor:
        b = self._coefficients(factors)[1]
        return torch.nn.functional.pad(-b * past[:, :1], (0, self.size - 1))

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        numbers = *self._coefficients(factors), factors["delay"] * self.delay
        a, b, c, tau = (torch.as_tensor(number, dtype=torch.float64) for number in numbers)
        area, energy = pulse_integrals(a, b, tau, T)
        rates = -factors["fast_rate"] * self.constants["springs"].diagonal()[1:]
        left = 0 * rates if math.isinf(T) else torch.exp(-rates * T)
        rest = self.constants["load"][1:] / rates
        means = torch.cat([z0[:1] + (c - (a + b) * z0[:1]) * area, rest + left * (z0[1:] - rest)])
        energies = torch.cat([energy[None], (1 - left**2) / (2 * rates)])
        variances = self.noise_covariance(factors).diagonal() * energies
        return Law.normal(direction @ means, direction**2 @ variances)


def draw_delayed(chance: Chance, horizon: float) -> System:
    """It stays stable when each of its numbers changes by a half."""
    size = chance.weighted({1: 3, 2: 2, 3: 1})
    stiffness = chance.log_uniform(1, 30) if size > 1 else 1.0
    constants = harmonic_constants(chance, size, stiffness, noise=(0.5, 1.2))
    constants["G"] *= chance.happens(0.85)
    rate, opposes = chance.uniform(0.8, 1.5), chance.happens(0.75)
    feedback = chance.uniform(0.5, 1.2) if opposes else -rate * chance.uniform(0.15, 0.25)
    delay = chance.uniform(0.15, 0.5) if opposes else chance.log_uniform(0.2, 2)
    return Delayed(
        traits=[f"delay {delay:.2g}", "noise" if constants["G"].any() else "no noise"],
        knobs=["rate", "feedback", "offset", "delay", "fast_rate", "noise"],
        constants=constants,
        stiffness=stiffness,
        delay=delay,
        shape=(rate, feedback, float(chance.signed())),
        studied="delay" * chance.happens(0.6),
    )
