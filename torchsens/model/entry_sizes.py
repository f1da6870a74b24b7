"""The sizes of the numbers that a gradient is taken by, which scale their bumps and tolerances."""

import itertools

import torch
from torch import Tensor

from torchsens.model.capture.purity import USER_ERRORS, alike
from torchsens.model.problem import Problem
from torchsens.model.wrt import Wrt
from torchsens.utils.rounding import rounding_of_model

SIZE_OF_ZERO = 0.1  # the scale given to a number that is zero


def size_of(value: Tensor) -> Tensor:
    """The scale of each entry: its magnitude, or a default where it is zero."""
    return torch.where(value == 0, SIZE_OF_ZERO, value.abs())


def magnitudes(problem: Problem, wrt: Wrt) -> Tensor:
    """(entries,): their absolute values, with zero for those that differ from it only by rounding.

    The middle of `arange(-0.3, 0.4, 0.1)` is such a zero. Boltzmann's constant is smaller still,
    and is none. So it is the model that decides.
    """
    sizes = [_without_residues(problem, place).abs().flatten() for place in wrt.places]
    return torch.cat([problem.zero.new_zeros(0), *sizes])


def _without_residues(problem: Problem, place: int) -> Tensor:
    """The tensor at this place in theta, with its tiny entries zeroed if the model cannot tell."""
    values = problem.theta[place]
    tiny = (values != 0) & (values.abs() < rounding_of_model(values.dtype))
    # A tiny probability matters, even if it changes none of the few draws that are tried here.
    if not tiny.any() or place in problem.f.recording.chances:
        return values
    zeroed, enlarged = values.masked_fill(tiny, 0), values.masked_fill(tiny, SIZE_OF_ZERO)
    is_residue = _is_felt(problem, place, enlarged) and not _is_felt(problem, place, zeroed)
    return zeroed if is_residue else values


def _is_felt(problem: Problem, place: int, values: Tensor) -> bool:
    """Whether these values, at this place in theta, change any column of f, G or φ."""
    theta = problem.theta
    thetas = theta, (*theta[:place], values, *theta[place + 1 :])
    try:
        for (t, x), part in itertools.product(
            problem.probes(), (problem.f, problem.g, problem.phi)
        ):
            pair = torch.stack([part(each, problem.zero + t, x) for each in thetas])
            scale = pair.nan_to_num(0, 0, 0).abs().amax((0, 1))
            if not alike(*(pair / size_of(scale))):
                return True
    except USER_ERRORS:  # they are outside the model's domain
        return True
    return False
