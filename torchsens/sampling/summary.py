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
    """Each entry's noise, times the typical true difference of all entries, in their errors.

    A difference that many share may be within the noise of each, so that `soft_threshold` hides it.
    It still shows in their mean square, which is clipped so that one large difference does not
    speak for the others. Chance alone gives about a third of the noise, on the safe side.
    """
    is_measured = torch.zeros_like(noise, dtype=torch.bool)
    gradient_of(is_measured).fill_(True)
    is_measured &= (noise > 0) & noise.isfinite()
    z = (difference / noise)[is_measured].abs().clamp(max=_reach_of_chance(noise))
    typical_z = (z.square().mean() - 1).clamp(min=0).sqrt().nan_to_num(0)
    return torch.where(is_measured, typical_z * noise, 0)


def _reach_of_chance(noise: Tensor) -> float:
    """About the largest of as many standard normals as there are entries."""
    return bonferroni(0, gradient_of(noise).numel())


def debiased(difference: Tensor, noise: Tensor) -> Tensor:
    """|difference|, corrected for its noise: √(difference² − noise²)₊."""
    return (difference**2 - noise**2).clamp(min=0).sqrt()


def likely_size(difference: Tensor, noise: Tensor) -> Tensor:
    """What each of many differences surely has beyond its noise, or else what they all share."""
    own = debiased(soft_threshold(difference, noise), noise)
    return own.maximum(shared_size(difference, noise))
