"""Any system, seen from a frame that turns: a forced model whose law is still known."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit
from experiments.solvable.systems import Factors, Law, System, phases


@dataclass(kw_only=True)
class Rotated(System):
    """y = exp(spin t) z, where z follows `inner`, and the spin turns the first two coordinates."""

    inner: System

    def _turn(self, t: Tensor | float, spin: Tensor) -> Tensor:
        frequency = 2 * math.pi / self.period
        angle, unit = frequency * torch.as_tensor(t, dtype=spin.dtype), spin / frequency
        eye = torch.eye(self.size, dtype=spin.dtype)
        return eye + angle.sin() * unit + (1 - angle.cos()) * (unit @ unit)

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        turn = self._turn(kit.time(t), kit.constant("spin"))
        return self.inner.drift(t, z @ turn, factors, kit) @ turn.T + kit.times("spin", z)

    def noise(self, t: Tensor, factors: Factors, kit: Kit) -> Tensor:
        return self._turn(kit.time(t), kit.constant("spin")) @ self.inner.noise(t, factors, kit)

    def only(self, knobs: list[str]) -> System:
        inner = self.inner.only(knobs)
        return replace(self, inner=inner, constants=self.constants | inner.constants)

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        times = phases(self.period) if math.isinf(T) else [T]
        turned = [direction @ self._turn(t, self.constants["spin"]) for t in times]
        return Law.mix([self.inner.law(factors, z0, T, axis) for axis in turned])


def rotate(chance: Chance, inner: System) -> System:
    """`inner` must be an SDE that does not read the time, with two coordinates or more."""
    period = chance.log_uniform(1.5, 8)
    spin = torch.zeros(inner.size, inner.size, dtype=torch.float64)
    spin[1, 0] = 2 * math.pi / period
    return Rotated(
        traits=[*inner.traits, f"rotation of period {period:.2g}"],
        knobs=inner.knobs,
        constants=inner.constants | {"spin": spin - spin.T},
        stiffness=inner.stiffness,
        period=period,
        timed=True,
        steady_noise=not inner.constants["G"].any(),
        has_energy=inner.has_energy,
        inner=inner,
    )
