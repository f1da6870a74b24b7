"""Richardson-Romberg extrapolation to zero noise: the weights, and the error of the combination."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.programs.base import State
from torchsens.programs.readouts import with_differences
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.tallies.moments import Tally


def weights_for(sigmas: Sequence[float], power: float) -> list[float]:
    """Lagrange's weights at zero for the nodes σ^power."""
    nodes = [sigma**power for sigma in sigmas]
    return [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]


class SharedNoiseSampler(Sampler):
    """Runs all levels on one Brownian motion. It has a row for each, then for their differences."""

    def __init__(self, levels: list[Sampler]) -> None:
        vars(self).update(vars(levels[0]), mode=levels[0].mode, group=levels[0].group)
        self.levels = levels

    def batch(self) -> int:
        return min(level.batch() for level in self.levels)

    def samples(self, paths: Paths) -> State:
        parts = [level.samples(paths) for level in self.levels]
        return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}

    def compare(self, samples: Tensor) -> Tensor:
        return with_differences(samples)


def covariance(shared: Tally, levels: int) -> Tensor:
    """(levels, levels, k, entries), from the variances of the levels and of their differences."""
    variances, differences = shared.variance.tensor_split([levels])
    first, second = torch.triu_indices(levels, levels, 1)
    matrix = (variances[:, None] + variances[None]) / 2
    matrix[first, second] -= differences / 2
    matrix[second, first] -= differences / 2
    return matrix


def combined_variance(weights: Tensor, matrix: Tensor, shared: float, paths: Tensor) -> Tensor:
    """The variance of Σ w · mean, if level i has `paths[i]` paths and `shared` are common to all.

    `weights` and `paths` are (levels,), and the result is (k, 1 + entries).
    """
    overlap = torch.diag(paths - shared) + shared
    factors = torch.outer(weights / paths, weights / paths) * overlap
    return (factors[..., None, None] * matrix).sum((0, 1)).clamp(min=0)
