"""A parameter a at zero that acts only through one more coordinate, u' = a − u, at rest at zero."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from experiments.solvable.chance import Chance
from experiments.solvable.habits import Kit
from experiments.solvable.linear import Linear
from experiments.solvable.systems import Factors, Law, System

ANOMALY = "anomaly"


@dataclass(kw_only=True)
class Anomalous(System):
    """The last coordinate is u, which adds to the factor of one knob of `inner`."""

    inner: System
    moved: str  # that knob

    def drift(self, t: Tensor, z: Tensor, factors: Factors, kit: Kit) -> Tensor:
        u = z[:, -1:]
        moved = factors | {self.moved: factors[self.moved] + u}
        return torch.cat([self.inner.drift(t, z[:, :-1], moved, kit), factors[ANOMALY] - u], 1)

    def noise(self, t: Tensor, factors: Factors, kit: Kit) -> Tensor:
        return self.inner.noise(t, factors, kit)  # the kit's G has the row for u

    def only(self, knobs: list[str]) -> System:
        inner = self.inner.only(knobs)
        return replace(self, inner=inner, constants=inner.constants | {"G": self.constants["G"]})

    def draw_start(self, chance: Chance) -> Tensor:
        return pad(self.inner.draw_start(chance), (0, 1))

    def law(self, factors: Factors, z0: Tensor, T: float, direction: Tensor) -> Law:
        a = factors[ANOMALY]
        settled = factors | {self.moved: factors[self.moved] + a}
        if getattr(factors.get("noise"), "ndim", 0):
            settled["noise"] = factors["noise"][:-1]
        law = self.inner.law(settled, z0[:-1], T, direction[..., :-1])
        means = law.means + direction[-1] * a if direction[..., -1].any() else law.means
        if math.isfinite(T):
            means = means + (z0[-1] - a) * (direction @ self._transient(factors, T))
        return law._replace(means=means)

    def _transient(self, factors: Factors, T: float) -> Tensor:
        """What is left at T of a unit gap between u and a, in each coordinate of a linear SDE."""
        last_column = torch.cat([self.inner.constants["b"], -torch.ones(1).double()])
        A = torch.column_stack([pad(self.inner.matrix(factors), (0, 0, 0, 1)), last_column])
        return torch.linalg.matrix_exp(A * T)[:, -1]


def add_anomaly(inner: System, moved: str) -> Anomalous:
    """In a linear SDE, `moved` must be "offset". In other systems, only the long run is known."""
    return Anomalous(
        traits=[*inner.traits, f"u' = a - u moves the {moved}"],
        knobs=[*inner.knobs, ANOMALY],
        noise_knobs=inner.noise_knobs,
        constants=inner.constants | {"G": pad(inner.constants["G"], (0, 1, 0, 1))},
        stiffness=inner.stiffness,
        period=inner.period,
        timed=inner.timed,
        settles=inner.settles,
        has_energy=inner.has_energy,
        chaotic=inner.chaotic,
        known_at_finite_T=isinstance(inner, Linear),
        start=inner.start,
        statistics=[
            replace(statistic, direction=pad(statistic.direction, (0, 1)))
            for statistic in inner.statistics
        ],
        studied=ANOMALY,
        at_zero=ANOMALY,
        inner=inner,
        moved=moved,
    )
