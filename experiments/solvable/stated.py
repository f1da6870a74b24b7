"""The ready-made statistics of one linear combination, for systems whose paths are normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

import torchsens
from experiments.solvable.chance import Chance
from experiments.solvable.systems import Law, System, phases

Laws = Callable[[Tensor, float, Tensor], Law]  # of a start, a time and a direction

KINDS = {"variance": 2, "autocovariance": 3, "autocorrelation": 2, "spectrum": 2, "histogram": 1}
_SETTLED = 80.0  # times the slowest rate's, by which a start is forgotten to rounding
_LEAST_VARIANCE = 1e-2  # below which a correlation or a bin would be mostly rounding
_STILL = 1e-9  # a variance of paths at rest, whose statistics are all zero and have no scale


class Joint(NamedTuple):
    """The values at some times, as an even mixture of normal laws with one covariance."""

    means: Tensor  # (phases, times)
    covariance: Tensor

    @property
    def total(self) -> Tensor:
        centred = self.means - self.means.mean(0)
        return self.covariance + centred.T @ centred / len(centred)


def joint(system: System, laws: Laws, z0: Tensor, T: float, lags: list[float], w: Tensor) -> Joint:
    """Of w · z, with the last lag on T. It takes only laws at one time, as the system is linear."""
    unit = system.period or system.dt or 1.0
    late = unit * math.ceil(_SETTLED / unit)
    firsts = [max(0.0, T - lags[-1])]
    if math.isinf(T):
        firsts = (late + phases(system.period)).tolist() if system.period else [late]
    means = torch.stack([torch.cat([laws(z0, t + lag, w).means for lag in lags]) for t in firsts])

    def entry(early: float, later: float) -> Tensor:
        moves = torch.eye(len(z0)).double()
        carried = torch.cat([laws(z0 + move, later - early, w).means for move in moves])
        carried = carried - laws(z0, later - early, w).means
        plus, minus = (laws(z0, firsts[0] + early, carried + s * w).variances for s in (1, -1))
        return (plus - minus) / 4

    entries = {(a, b): entry(a, b) for a in lags for b in lags if a <= b}
    rows = [torch.cat([entries[min(a, b), max(a, b)] for b in lags]) for a in lags]
    return Joint(means, torch.stack(rows))


@dataclass
class Stated:
    name: str
    lags: list[float]
    edges: list[float]

    @property
    def size(self) -> int:
        sizes = {"variance": 1, "spectrum": len(self.lags) // 2 + 1, "histogram": 2}
        return sizes.get(self.name, len(self.lags) - 1)

    def of(self, observable: Callable[..., Tensor]) -> torchsens.Statistic:
        arguments = {
            "variance": (),
            "spectrum": (self.lags[-1] / max(1, len(self.lags) - 1), len(self.lags)),
            "histogram": (self.edges,),
        }
        made = getattr(torchsens.statistics, self.name)
        return made(observable, *arguments.get(self.name, (self.lags[1:],)))

    def exact(self, law: Joint) -> tuple[Tensor, Tensor]:
        """Its entries, and about how far one path's sample of each strays."""
        total = law.total
        if self.name == "histogram":
            scores = (total.new_tensor(self.edges) - law.means) / law.covariance.sqrt()
            shares = torch.special.ndtr(scores).mean(0).diff()
            return shares, (shares * (1 - shares)).sqrt()
        if self.name == "spectrum":
            power = self._welch(law.covariance + law.means.T @ law.means / len(law.means))
            return power, power
        scales = (total[0, 0] * total.diagonal()).sqrt()[-self.size :]
        if self.name == "autocorrelation":
            return total[0, 1:] / scales, torch.ones_like(scales)
        return total[0, -self.size :], 2**0.5 * scales

    def _welch(self, products: Tensor) -> Tensor:
        n = torch.arange(count := len(self.lags)).double()
        window, bins = (math.pi * n / count).sin().square(), n[: self.size]
        waves = window * torch.exp(-2j * math.pi * bins[:, None] * n / count)
        waves = waves - waves.mean(1, keepdim=True)
        power = (waves @ products.cdouble() * waves.conj()).sum(1).real
        return power * (2 - (2 * bins % count == 0) * 1) * self.lags[1] / window.square().sum()


def draw_stated(
    chance: Chance, system: System, T: float, laws: Callable[[float, list[float]], Joint]
) -> list[Stated]:
    """`laws` gives the joint law at a horizon, for some lags."""
    found = {}
    for _ in range(1 + chance.happens(0.4)):
        name, unit = chance.weighted(KINDS), T * chance.uniform(0.05, 0.22)
        unit = system.dt * max(1, math.floor(unit / system.dt)) if system.dt else unit
        uneven = 3.0 if system.dt or chance.happens(0.6) else math.e
        steps = {"variance": [0], "histogram": [0], "spectrum": range(4)}.get(name, [0, 1, uneven])
        lags = [unit * n for n in steps]
        each = [laws(horizon, lags) for horizon in [T, *[math.inf] * system.settles]]
        least = min(float(law.covariance.diagonal().min()) for law in each)
        if min(float(law.total.diagonal().min()) for law in each) < _STILL:
            continue
        if least < _LEAST_VARIANCE and name in ("autocorrelation", "histogram"):
            continue
        middle = sum(float(law.means.mean()) for law in each) / len(each)
        reach = max(float((law.means - middle).abs().max()) for law in each)
        if name != "histogram" or reach < least**0.5:
            found[name] = Stated(
                name, lags, [middle + n * max(0, least) ** 0.5 for n in (-1, 0, 2)]
            )
    return list(found.values())
