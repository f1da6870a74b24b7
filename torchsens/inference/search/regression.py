"""Regress simulated summaries on the parameters: s ≈ b + A z + noise, across a design of points z.

Pairs ±z share their noise and give the slopes A. Points at the centre give b and the noise,
which would otherwise hold the curvature across the design as well.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.parameters.coordinates import Coordinates
from torchsens.inference.search.design import Design
from torchsens.inference.simulation.laboratory import Laboratory

_CENTRAL_SPREAD = 0.15  # of the design's width, over which an ODE's central points are spread
_OUTLIER_FACTOR = 40  # times the usual distance from the median, at which a simulation has blown up


class Sample(NamedTuple):
    """Simulated summaries at the pairs ±z of a design, and at points near its centre."""

    pairs: Tensor  # (n, p): the z of each one's first side
    above: Tensor  # (n, k): the summaries at +z
    below: Tensor  # (n, k): and at −z
    near: Tensor  # (m, p): the z of the central points
    nearby: Tensor  # (m, k): their summaries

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
    """The central points' z: zero, but spread a little to smooth an ODE's rough long-run means."""
    plan = lab.plan
    is_rough = plan.problem.found.noiseless and plan.memory > 0
    return _CENTRAL_SPREAD * is_rough * directions(count, size, generator)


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
    """A sample for each design, from launches that they share.

    If `in_triples`, the first points near the centre have the same noise as the first pairs.
    """
    size = len(space.start)
    pair_z = [directions(pairs, size, generator) for _ in designs]
    central_z = [near_points(lab, near, size, generator) for _ in designs]
    plus, centre, minus = (
        space.values(torch.cat([design.at(z) for design, z in zip(designs, side)]))
        for side in (pair_z, central_z, [-z for z in pair_z])
    )
    sides = (plus, centre, minus) if in_triples else (torch.cat([plus, centre]), minus)
    summaries = lab.summaries(*sides)
    above, nearby, below = (
        part.view(len(designs), len(part) // len(designs), summaries.shape[1])
        for part in summaries.split([len(plus), len(centre), len(minus)])
    )
    return list(map(Sample, pair_z, above, below, central_z, nearby))


@dataclass(frozen=True)
class Regression:
    mean: Tensor  # (k,): b
    slopes: Tensor  # (k, p): A
    noise: Tensor  # (m, k): the residuals near the centre
    sound: Tensor  # (n,): whether both sides of a pair succeeded
    pairs: Tensor  # (sound ones, p)
    even: Tensor  # (sound ones, k): the residual of a pair's mean
    odd: Tensor  # (sound ones, k): the residual of half its difference

    @staticmethod
    def of(sample: Sample, observed: Tensor) -> "Regression | None":
        """The regression, or None if too few of the simulations succeeded."""
        sound = are_sound(torch.cat([sample.above, sample.below]), observed).view(2, -1).all(0)
        kept, size = are_sound(sample.nearby, observed), sample.pairs.shape[1]
        if sound.sum() < max(size + 3, len(sound) / 4) or kept.sum() < 0.75 * len(kept):
            return None
        pairs, above, below = (part[sound] for part in sample[:3])
        odd = (above - below) / 2
        slopes = torch.linalg.solve(pairs.T @ pairs, pairs.T @ odd).T
        nearby = sample.nearby[kept] - sample.near[kept] @ slopes.T
        mean = nearby.mean(0)
        odd_residuals = (odd - pairs @ slopes.T) * (len(pairs) / (len(pairs) - size)) ** 0.5
        return Regression(
            mean, slopes, nearby - mean, sound, pairs, (above + below) / 2 - mean, odd_residuals
        )

    @property
    def scatter(self) -> Tensor:
        """(k, k): the covariance of one simulation."""
        return self.noise.T @ self.noise / (len(self.noise) - 1)

    @property
    def wide_scatter(self) -> Tensor:
        """(k, k): the covariance about the regression over all points, curvature included."""
        residuals = torch.cat([self.noise, self.even, self.odd])
        return residuals.T @ residuals / (len(self.noise) + len(self.pairs))


def are_sound(summaries: Tensor, observed: Tensor) -> Tensor:
    """(n,): whether each is finite, and not far further out than most are, or than the data."""
    finite = (summaries.abs() < 1e100).all(1)
    if not finite.any():
        return finite
    median, count = summaries[finite].median(0).values, len(observed)
    distances = (summaries - median).abs()
    typical = distances[finite].kthvalue(max(1, int(0.6 * finite.sum())), 0).values
    varies = typical > 1e-6 * summaries[finite].abs().median(0).values
    typical[:count] = typical[:count].maximum((observed - median[:count]).abs() / 4)
    return finite & ~((distances > _OUTLIER_FACTOR * typical) & varies).any(1)
