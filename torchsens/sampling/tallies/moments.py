"""Mean, variance and kurtosis of samples, in float64, in a form that merges."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsens.sampling.tallies.jackknife import JackknifeSums

COLUMNS = "value", "grad", "start"  # the moments of a tally that make up its last axis


@dataclass(frozen=True)
class Moments:
    count: int
    sums: Tensor  # (4, ...): the mean, then the sums of 2nd, 3rd and 4th powers of deviations

    @staticmethod
    def of(samples: Tensor) -> "Moments":
        """The moments of samples that lie along the first axis."""
        samples = samples.double()
        mean = samples.mean(0)
        deviations = samples - mean
        squares = deviations * deviations
        powers = squares.sum(0), (squares * deviations).sum(0), (squares * squares).sum(0)
        return Moments(len(samples), torch.stack([mean, *powers]).cpu())

    @staticmethod
    def like(count: int, mean: Tensor, variance: Tensor, kurtosis: Tensor) -> "Moments":
        """The moments of samples that have these statistics, and no skew."""
        second = variance * (count - 1)
        fourth = (kurtosis * second**2 / count).nan_to_num(0, torch.inf)
        return Moments(count, torch.stack([mean, second, torch.zeros_like(mean), fourth]))

    @staticmethod
    def of_sparse(samples: Tensor, rows: Tensor, size: int) -> "Moments":
        """The moments of samples (n, ..., size · d) that are zero but for one block each.

        `samples` holds those blocks, (n, ..., d), and `rows` their indices.
        """
        samples, n = samples.double(), len(samples)
        empty = samples.new_zeros(size, *samples.shape[1:])
        s1, s2, s3, s4 = (
            empty.index_add(0, rows, samples**power).movedim(0, -2).flatten(-2)
            for power in (1, 2, 3, 4)
        )
        m = s1 / n
        third = s3 - 3 * m * s2 + 2 * n * m**3
        fourth = s4 - 4 * m * s3 + 6 * m**2 * s2 - 3 * n * m**4
        return Moments(n, torch.stack([m, (s2 - n * m**2).clamp(min=0), third, fourth]).cpu())

    def __add__(self, other: "Moments") -> "Moments":
        """Move both sets of powers to the common mean, by the binomial theorem, and add them."""
        count = self.count + other.count
        mean = self.mean + (other.mean - self.mean) * (other.count / count)
        powers = self._about(mean) + other._about(mean)
        return Moments(count, torch.cat([mean[None], powers]))

    def _about(self, point: Tensor) -> Tensor:
        """The sums of 2nd, 3rd and 4th powers of the deviations from `point`."""
        _, s2, s3, s4 = self.sums
        d, n = self.mean - point, self.count
        third = s3 + 3 * d * s2 + n * d**3
        return torch.stack([s2 + n * d**2, third, s4 + 4 * d * s3 + 6 * d**2 * s2 + n * d**4])

    @property
    def mean(self) -> Tensor:
        return self.sums[0]

    @property
    def variance(self) -> Tensor:
        return self.sums[1] / (self.count - 1)

    @property
    def stderr(self) -> Tensor:
        return (self.variance / self.count).sqrt()

    @property
    def kurtosis(self) -> Tensor:
        """3 for a normal law, near `count` if one sample holds the variance, 0 for a constant."""
        spread = self.sums[1] > self.count * (1e-6 * self.mean) ** 2
        return torch.where(spread, self.count * self.sums[3] / self.sums[1] ** 2, 0)

    @property
    def dominated(self) -> Tensor:
        """Where the variance is held by about 8 samples or fewer, or 100 of a large run.

        Count / kurtosis is that number. Products of normals, which healthy weighted samples are,
        have a kurtosis of tens to hundreds, and must pass.
        """
        return ~(self.kurtosis < min(20 + self.count / 8, 1000 + self.count / 100))


@dataclass(frozen=True)
class Tally:
    """The statistics of paths 0 to `paths` − 1, or of one batch.

    "value" is (rows, k, 1), "grad" (rows, k, entries) and "start" (rows, k, entries of x0). The
    properties join them on the last axis. A sample of "grad" may be the mean of a group of paths.
    """

    paths: int = 0
    steps: int = 0
    moments: dict[str, Moments] = field(default_factory=dict)
    lots: JackknifeSums | None = None  # if a function of the means is yet to be applied

    def __add__(self, other: "Tally") -> "Tally":
        if not (self.paths and other.paths):
            return self if self.paths else other
        moments = {name: part + other.moments[name] for name, part in self.moments.items()}
        lots = self.lots + other.lots if self.lots and other.lots else None
        return Tally(self.paths + other.paths, self.steps + other.steps, moments, lots)

    def row(self, row: int) -> "Tally":
        moments = {n: Moments(m.count, m.sums[:, row : row + 1]) for n, m in self.moments.items()}
        return Tally(self.paths, self.steps, moments)

    def with_value_of(self, other: "Tally") -> "Tally":
        """This tally's gradient, with the value of `other`."""
        return Tally(self.paths, self.steps, self.moments | other.moments)

    def _parts(self) -> list[Moments]:
        return [self.moments[name] for name in COLUMNS if name in self.moments]

    @cached_property
    def mean(self) -> Tensor:
        return torch.cat([part.mean for part in self._parts()], -1)

    @cached_property
    def variance(self) -> Tensor:
        """The variance of one path's sample. All the properties are (rows, k, 1 + entries)."""
        return torch.cat([p.variance * (self.paths / p.count) for p in self._parts()], -1)

    @cached_property
    def stderr(self) -> Tensor:
        return (self.variance / self.paths).sqrt()

    @cached_property
    def kurtosis(self) -> Tensor:
        return torch.cat([part.kurtosis for part in self._parts()], -1)

    @cached_property
    def dominated(self) -> Tensor:
        return torch.cat([part.dominated for part in self._parts()], -1)

    def to_dict(self) -> dict[str, Any]:
        moments = {name: [m.count, m.sums.tolist()] for name, m in self.moments.items()}
        lots = {"lots": self.lots.to_dict()} if self.lots else {}
        return {"paths": self.paths, "steps": self.steps, "moments": moments} | lots

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "Tally":
        moments = {
            name: Moments(count, torch.tensor(sums, dtype=torch.float64))
            for name, (count, sums) in data["moments"].items()
        }
        lots = JackknifeSums.from_dict(data["lots"]) if "lots" in data else None
        return Tally(data["paths"], data["steps"], moments, lots)
