"""The sizes of the numbers that a gradient is taken by, which scale their bumps and tolerances."""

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
    values = torch.cat([problem.zero.new_zeros(0), *map(torch.flatten, wrt.pick(problem.theta))])
    tiny = (values != 0) & (values.abs() < rounding_of_model(values.dtype))
    if tiny.any() and not problem.f.recording.chances:  # a small chance may flip no trial's draw
        as_zero, as_usual = -values * tiny, SIZE_OF_ZERO * tiny.to(values)
        if _is_felt(problem, wrt, as_usual) and not _is_felt(problem, wrt, as_zero):
            values = values * ~tiny
    return values.abs()


def _is_felt(problem: Problem, wrt: Wrt, shift: Tensor) -> bool:
    """Whether a shift of the entries changes any column of the drift, the noise or φ."""
    thetas = problem.theta, wrt.shifted(problem.theta, shift)
    try:
        for t, x in problem.probes():
            for part in problem.found.parts[:3]:
                pair = torch.stack([part(theta, problem.zero + t, x) for theta in thetas])
                scale = pair.nan_to_num(0, 0, 0).abs().amax((0, 1))
                if not alike(*(pair / size_of(scale))):
                    return True
    except USER_ERRORS:  # the shift has left the model's domain
        return True
    return False
