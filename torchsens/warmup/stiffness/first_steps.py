"""Find how short the first exponential steps must be.

A rough start, such as a release at one point, dies away within a small part of a long step. The
step takes the rest of the drift at that start to last for a sixth of its length.
"""

import math

import torch
from torch import Tensor

from torchsens.model import Problem, Theta, Wrt
from torchsens.model.state.grid import Grid
from torchsens.steppers import Exponential
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.stiffness.linearised_error import STATES, directions

_RESOLVED = 0.5  # step × the fastest rate
_NEGLIGIBLE = 1e-3  # of a step's move, or of its response to a bump


def flow_of(problem: Problem, theta: Theta, t: float, x: Tensor, h: float) -> Tensor:
    """The states after one exponential step of length `h`, with no noise."""
    stepper, time = Exponential(h), problem.zero
    constants = stepper.constants(problem, h) | stepper.structure(problem)
    return stepper.flow(lambda t, x: problem.drift(theta, t, x), time + t, x, time + h, **constants)


def first_step(problem: Problem, wrt: Wrt, fast: float, h: float) -> float:
    """The length of the first step, or 0 if steps of `h` will do from the start.

    On a grid, short ones cost next to nothing, so they are always taken.
    """
    assert problem.found.linear is not None
    if math.isinf(problem.timeline.T):
        return 0.0
    needed = isinstance(problem.found.linear.basis, Grid) or _is_rough(problem, wrt, h)
    return _RESOLVED / fast * needed


def _is_rough(problem: Problem, wrt: Wrt, h: float) -> bool:
    """Whether one step from x0 and its two halves differ, or their responses to a bump do."""
    x = problem.starts[:: -(-len(problem.starts) // STATES)]

    def ends(theta: Theta) -> Tensor:
        half = flow_of(problem, theta, 0.0, x, h / 2)
        twice = flow_of(problem, theta, h / 2, half, h / 2)
        return torch.stack([flow_of(problem, theta, 0.0, x, h), twice])

    usual = ends(problem.theta)
    bumped = (ends(wrt.shifted(problem.theta, shift)) for shift in directions(problem, wrt))
    rounding = rounding_of_model(x.dtype) * x.norm()
    return any(
        not (once - twice).norm() <= _NEGLIGIBLE * twice.norm().minimum(usual[1].norm()) + rounding
        for once, twice in (usual - x, *(end - usual for end in bumped))
    )
