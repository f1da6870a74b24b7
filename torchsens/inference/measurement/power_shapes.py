"""The shapes that a record's spectrum may have in its slow cosines, and their prior weights.

Frequencies are in half-waves over the record, so cosine j is at j. If the power is S(j), the mean
has the variance ∫ S(j) sinc²(j / 2) dj, from zero up.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.measurement.periodogram import EDGES

_MIN_SHORT_CORNER = 8  # cosines below a corner, to show that the power has levelled off
# From d = 1/2 on, the mean has no variance. Such a shape is given that of d = 0.475, in units of
# its first cosine's power. It is six times that of a random walk which starts with the record.
_UNBOUNDED_VARIANCE = 20.0


class Shapes(NamedTuple):
    power: Tensor  # (shapes, bins)
    variance: Tensor  # (shapes,): of the mean


class Spectra(NamedTuple):
    shapes: Shapes
    prior: Tensor  # (shapes,)
    long: Tensor  # (shapes,): whether the power still rises in the slowest cosines
    unbounded: Tensor  # (shapes,): whether it rises as 1 / j or faster


@functools.cache
def spectra(device: torch.device) -> Spectra:
    """All the shapes and their prior.

    The weights trade needlessly wide errors for short memories against coverage for long ones.
    """
    corners = 2 ** _tensor([n / 2 for n in range(2, 23)])
    slow, fast = corners[corners < _MIN_SHORT_CORNER], corners[corners >= _MIN_SHORT_CORNER]
    floors = 2 ** -_tensor([-2, -1, 0, 1, 2, 3, 4, 5, 6, 8])
    middling, high_floors = fast[1:10:2], floors[:7]
    orders = _tensor([0.075 + 0.05 * n for n in range(9)])
    crossovers, never = _tensor([2, 4, 8, 16, 32, 64, 256]), _tensor([math.inf])

    # A family's shapes share its weight equally.
    short = [
        (0.07, _relaxations(never)),  # white noise
        (0.43, _relaxations(fast)),
        (0.07, _plus_white(_relaxations(fast), floors)),
        (0.07, _smoothed(_plus_white(_relaxations(middling), high_floors), fast[4:])),
        (0.02, _relaxations(fast, [0.5, 0.75, 2])),
        # A gentle fall that levels off, as in Lorenz's x and y, is the likeliest to pass for long.
        (0.04, _relaxations(middling, [0.15, 0.2, 0.25])),
        (0.05, _smoothed(_relaxations(middling, [0.15, 0.25]), fast[4:])),
    ]
    long = [
        (0.01, _plus_white(_relaxations(slow), torch.cat([floors, _tensor([0])]))),
        (0.08, _power_laws(orders, never)),
        (0.04, _power_laws(orders, crossovers)),
        (0.08, _smoothed(_power_laws(orders, never), fast)),
        (0.02, _smoothed(_power_laws(orders[1::2], _tensor([2, 4, 16])), fast)),
    ]
    unbounded = [(0.02, _power_laws(_tensor([0.5, 0.75, 1]), torch.cat([crossovers, never])))]

    weights, families = zip(*short, *long, *unbounded)
    sizes = _tensor([len(family.variance) for family in families])
    family_of = torch.repeat_interleave(sizes.long())
    return Spectra(
        Shapes(*(torch.cat(columns).to(device) for columns in zip(*families))),
        prior=(_tensor(weights) / sizes)[family_of].to(device),
        long=(family_of >= len(short)).to(device),
        unbounded=(family_of >= len(short) + len(long)).to(device),
    )


def _relaxations(corners: Tensor, steepnesses: Sequence[float] = (1,)) -> Shapes:
    """S = (1 + (j / corner)²)^-steepness. At a steepness of 1 the memory is exponential."""
    corner, steepness = torch.cartesian_prod(corners, _tensor(steepnesses)).split(1, 1)

    def power(frequencies: Tensor) -> Tensor:
        return (1 + (frequencies / corner) ** 2) ** -steepness

    step = 0.02  # in log j
    nodes = torch.arange(-12, 9, step, dtype=corners.dtype, device=corners.device).exp()
    return Shapes(power(_bin_centres()), power(nodes) @ (torch.sinc(nodes / 2) ** 2 * nodes * step))


def _power_laws(orders: Tensor, crossovers: Tensor) -> Shapes:
    """S = j^-2d for each order d = H - 1/2, plus white noise that equals it at each crossover."""
    d, crossover = torch.cartesian_prod(orders, crossovers).T
    white = crossover ** (-2 * d)
    integral = math.pi ** (2 * d) * torch.lgamma(1 - 2 * d).exp() * torch.sinc(d) / (1 + 2 * d)
    variance = torch.where(d < 0.5, integral, _UNBOUNDED_VARIANCE)
    return Shapes(_bin_centres() ** (-2 * d[:, None]) + white[:, None], variance + white)


def _plus_white(shapes: Shapes, floors: Tensor) -> Shapes:
    """Each shape with each level of white noise."""
    power = shapes.power[:, None] + floors[:, None]
    return Shapes(power.flatten(0, 1), (shapes.variance[:, None] + floors).flatten())


def _smoothed(shapes: Shapes, corners: Tensor) -> Shapes:
    """Each shape through each first-order filter. Those are too fast to change the mean."""
    power = shapes.power[:, None] * _relaxations(corners).power
    return Shapes(power.flatten(0, 1), shapes.variance.repeat_interleave(len(corners)))


def _bin_centres() -> Tensor:
    """The geometric mean of each bin's first and last cosine."""
    edges = _tensor(EDGES)
    return (edges[:-1] * (edges[1:] - 1)).sqrt()


def _tensor(numbers: Sequence[float]) -> Tensor:
    return torch.tensor(numbers, dtype=torch.float64, device="cpu")
