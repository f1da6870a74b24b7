"""The numbers of an estimate while a method works on them: flat, in float64."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsens.sampling.tallies.moments import Tally
from torchsens.sampling.tallies.significance import bonferroni


@dataclass(frozen=True)
class Summary:
    """Each field is (k, 1 + entries), with the value in column 0."""

    mean: Tensor
    noise: Tensor  # the sampling error
    variance: Tensor  # of one path
    bias: Tensor

    @staticmethod
    def of(tally: Tally, row: int) -> "Summary":
        mean = tally.mean[row]
        return Summary(mean, tally.stderr[row], tally.variance[row], torch.zeros_like(mean))

    @staticmethod
    def unknown(*shape: int) -> "Summary":
        mean = torch.full(shape, torch.nan, dtype=torch.float64, device="cpu")
        return Summary(mean, *[torch.full_like(mean, torch.inf)] * 3)

    @property
    def error(self) -> Tensor:
        return torch.hypot(self.noise, self.bias)


def gradient_of(numbers: Tensor) -> Tensor:
    """The columns that `tol` is about: the gradient's, or the value if there is no gradient."""
    return numbers[..., 1:] if numbers.shape[-1] > 1 else numbers


def worst(numbers: Tensor) -> float:
    """The largest among the entries that `tol` is about."""
    return float(gradient_of(numbers).max())


def leading(error: Tensor) -> tuple[int, int]:
    """The (row, column) of the largest error, among the entries that `tol` is about."""
    row, column = divmod(int(gradient_of(error).argmax()), gradient_of(error).shape[-1])
    return row, column + (error.shape[-1] > 1)


def soft_threshold(difference: Tensor, noise: Tensor) -> Tensor:
    """|difference|, less what the largest of that many draws of pure noise would reach."""
    return (difference.abs() - _reach_of_chance(noise) * noise).clamp(min=0)


def shared_size(difference: Tensor, noise: Tensor) -> Tensor:
    """The size that the entries' differences have in common, which `soft_threshold` would hide.

    It may be within the noise of each, and still shows in their mean square. That is clipped, so
    that one large difference does not speak for the others.
    """
    squares = gradient_of(difference / noise).square().clamp(max=_reach_of_chance(noise) ** 2)
    in_errors = (squares.nanmean() - 1).clamp(min=0).sqrt()
    size = torch.zeros_like(noise)
    gradient_of(size).copy_(in_errors * gradient_of(noise))
    return size.nan_to_num(0)


def _reach_of_chance(noise: Tensor) -> float:
    """About the largest of as many standard normals as there are entries."""
    return bonferroni(0, gradient_of(noise).numel())


def debiased(difference: Tensor, noise: Tensor) -> Tensor:
    """|difference|, corrected for its noise: √(difference² − noise²)₊."""
    return (difference**2 - noise**2).clamp(min=0).sqrt()


def likely_size(difference: Tensor, noise: Tensor) -> Tensor:
    """|difference| in each of many entries, corrected for their noise."""
    own = debiased(soft_threshold(difference, noise), noise)
    return own.maximum(shared_size(difference, noise))
