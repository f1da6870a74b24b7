"""Regress simulated summaries on the parameters: s ≈ b + A z + noise, where u = centre + axes z.

Pairs ±z share their noise and give the slopes A. Points at the centre give b and the noise,
which would else hold the curvature across the design as well.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.simulation.laboratory import Laboratory

_NEAR = 0.15  # of the design's width
_GROSS = 40  # times the usual distance from the median, at which a simulation has blown up


class Design(NamedTuple):
    centre: Tensor  # (p,)
    axes: Tensor  # (p, p)

    def at(self, z: Tensor) -> Tensor:
        return self.centre + z @ self.axes.T


class Sample(NamedTuple):
    pairs: Tensor  # (n, p): the z of each one's first side
    above: Tensor  # (n, k)
    below: Tensor
    near: Tensor  # (m, p)
    nearby: Tensor  # (m, k)

    def extended(self, other: "Sample") -> "Sample":
        return Sample(*map(torch.cat, zip(self, other)))


def directions(count: int, size: int, generator: torch.Generator) -> Tensor:
    """Points of unit covariance, in a shell, so that none is far out."""
    z = torch.randn(count, size, generator=generator, dtype=torch.float64)
    radii = 0.7 + 0.55 * torch.rand(count, 1, generator=generator, dtype=torch.float64)
    z = z / z.norm(dim=1, keepdim=True) * radii * size**0.5
    if count < 2 * size:
        return z
    root = torch.linalg.cholesky(z.T @ z / count)
    return torch.linalg.solve_triangular(root, z.T, upper=False).T


def near_points(lab: Laboratory, count: int, size: int, generator: torch.Generator) -> Tensor:
    """The centre itself. But the statistics of an ODE are rough, and need some smoothing."""
    plan = lab.plan
    is_rough = plan.problem.found.silent and plan.memory > 0
    return _NEAR * is_rough * directions(count, size, generator)


def sampled(
    lab: Laboratory,
    space: Coordinates,
    designs: list[Design],
    pairs: int,
    near: int,
    generator: torch.Generator,
    *,
    in_triples: bool = False,
) -> list[Sample]:
    """One for each design, from launches that they share.

    `in_triples`, the first points near the centre have the noise of the first pairs.
    """
    size = len(space.start)
    wide = [directions(pairs, size, generator) for _ in designs]
    narrow = [near_points(lab, near, size, generator) for _ in designs]
    plus, centre, minus = (
        space.values(torch.cat([design.at(z) for design, z in zip(designs, side)]))
        for side in (wide, narrow, [-z for z in wide])
    )
    sides = (plus, centre, minus) if in_triples else (torch.cat([plus, centre]), minus)
    found = lab.summaries(*sides)
    above, nearby, below = (
        part.view(len(designs), len(part) // len(designs), found.shape[1])
        for part in found.split([len(plus), len(centre), len(minus)])
    )
    return list(map(Sample, wide, above, below, narrow, nearby))


@dataclass(frozen=True)
class Regression:
    mean: Tensor  # (k,): b
    slopes: Tensor  # (k, p): A
    noise: Tensor  # (m, k): the residuals near the centre
    sound: Tensor  # (n,): whether both sides of a pair came through
    pairs: Tensor  # (sound ones, p)
    even: Tensor  # (sound ones, k): what is left of a pair's mean
    odd: Tensor  # and of half its difference

    @staticmethod
    def of(sample: Sample) -> "Regression | None":
        """None, if too few of the simulations came through."""
        sound = are_sound(torch.cat([sample.above, sample.below])).view(2, -1).all(0)
        kept, size = are_sound(sample.nearby), sample.pairs.shape[1]
        if sound.sum() < max(size + 3, len(sound) / 4) or kept.sum() < 0.75 * len(kept):
            return None
        pairs, above, below = (part[sound] for part in sample[:3])
        odd = (above - below) / 2
        slopes = torch.linalg.solve(pairs.T @ pairs, pairs.T @ odd).T
        nearby = sample.nearby[kept] - sample.near[kept] @ slopes.T
        mean = nearby.mean(0)
        left = (odd - pairs @ slopes.T) * (len(pairs) / (len(pairs) - size)) ** 0.5
        return Regression(
            mean, slopes, nearby - mean, sound, pairs, (above + below) / 2 - mean, left
        )

    @property
    def scatter(self) -> Tensor:
        """(k, k): the covariance of one simulation."""
        return self.noise.T @ self.noise / (len(self.noise) - 1)

    @property
    def wide_scatter(self) -> Tensor:
        """The same over all the points, about the regression."""
        left = torch.cat([self.noise, self.even, self.odd])
        return left.T @ left / (len(self.noise) + len(self.pairs))


def are_sound(summaries: Tensor) -> Tensor:
    finite = (summaries.abs() < 1e100).all(1)
    if not finite.any():
        return finite
    distances = (summaries - summaries[finite].median(0).values).abs()
    usual = distances[finite].kthvalue(max(1, int(0.6 * finite.sum())), 0).values
    varies = usual > 1e-6 * summaries[finite].abs().median(0).values
    return finite & ~((distances > _GROSS * usual) & varies).any(1)
