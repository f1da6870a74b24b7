"""Shapes of a linear drift. Each is stable whatever positive factors multiply its parts."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.solvable.chance import Chance


class Coupling(NamedTuple):
    name: str
    parts: dict[str, Tensor]  # by knob; their sum is the drift's matrix
    centre: Tensor  # sizes of the resting point, and
    noise: Tensor  # of the noise, that keep each coordinate of order one


def spread_rates(chance: Chance, size: int, stiffness: float) -> Tensor:
    """Rising from about 1 to about `stiffness`."""
    inner = sorted(chance.log_uniform(1, stiffness) for _ in range(size - 2))
    rates = torch.tensor([1, *inner, stiffness][:size], dtype=torch.float64)
    return rates * chance.uniform(0.7, 1.4)


def _decay(rates: Tensor) -> dict[str, Tensor]:
    slow = torch.arange(len(rates)) == 0
    parts = {"slow_rate": -(rates * slow).diag(), "fast_rate": -(rates * ~slow).diag()}
    return {name: part for name, part in parts.items() if part.any()}


def symmetric(chance: Chance, rates: Tensor) -> Coupling:
    axes = torch.linalg.qr(chance.between(-1, 1, len(rates), len(rates))).Q
    parts = {name: axes @ part @ axes.T for name, part in _decay(rates).items()}
    # Every coordinate feeds the slow mode, so none may have a fast mode's strong noise.
    return Coupling("symmetric", parts, torch.ones_like(rates), torch.ones_like(rates))


def fast_drives_slow(chance: Chance, rates: Tensor) -> Coupling:
    """The drive goes as a power of the rate: 0 is mild, ½ acts as a noise, and 1 is a transfer."""
    power = chance.choice([0, 0.5, 1])
    links = chance.signed(len(rates), len(rates)).triu(1)
    links[0] *= rates**power
    parts = _decay(rates) | {"coupling": links}
    name = f"fast drives slow by rate^{power}"
    return Coupling(name, parts, rates**-power, rates ** min(0.5, 1 - power))


def slow_drives_fast(chance: Chance, rates: Tensor) -> Coupling:
    links = (rates[:, None] * chance.signed(len(rates), len(rates))).diagonal(-1).diag(-1)
    parts = _decay(rates) | {"coupling": links}
    return Coupling("slow drives fast", parts, torch.ones_like(rates), rates.sqrt())


def spiral(chance: Chance, rates: Tensor) -> Coupling:
    links = chance.log_uniform(1, 5) * chance.signed(len(rates), len(rates)).triu(1)
    parts = _decay(rates) | {"coupling": links - links.T}
    return Coupling("spiral", parts, rates.rsqrt(), rates.sqrt())


def langevin(chance: Chance, rates: Tensor) -> Coupling:
    """A chain of particles. Positions come first, then velocities over the root of the friction."""
    count, friction = len(rates) // 2, float(rates[-1])
    eye = torch.eye(count, dtype=torch.float64)
    bonds = torch.ones(count - 1, dtype=torch.float64).diag(1)
    springs = chance.uniform(1.2, 2) * eye - 0.4 * (bonds + bonds.T)

    def block(row: int, column: int, matrix: Tensor) -> Tensor:
        place = torch.zeros(2, 2, dtype=torch.float64)
        place[row, column] = 1
        return torch.kron(place, matrix)

    parts = {
        "mobility": block(0, 1, friction**0.5 * eye),
        "spring": block(1, 0, -(friction**0.5) * springs),
        "friction": block(1, 1, -friction * eye),
    }
    velocity = (torch.arange(2 * count) >= count).double()
    return Coupling(
        "Langevin (positions get no noise)", parts, 1 - velocity, friction**0.5 * velocity
    )


Shape = Callable[[Chance, Tensor], Coupling]
COUPLINGS: dict[Shape, float] = {
    symmetric: 2,
    fast_drives_slow: 3,
    slow_drives_fast: 1.5,
    spiral: 1.5,
    langevin: 2,
}
