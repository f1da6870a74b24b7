"""Find how short the first exponential steps must be.

A rough start, such as a release at one point, dies away within a small part of a long step. The
step takes the rest of the drift at that start to last for a sixth of its length.
"""

import math

from torchsens.model import Problem, Wrt
from torchsens.model.state.grid import Grid
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.stiffness.linearised_error import STATES, directions
from torchsens.warmup.stiffness.step_doubling import whole_and_halves

_RESOLVED = 0.5  # step × the fastest rate
_NEGLIGIBLE = 1e-3  # of a step's move, or of its response to a bump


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
    thetas = [problem.theta, *(wrt.shifted(problem.theta, s) for s in directions(problem, wrt))]
    usual, *bumped = (whole_and_halves(problem, theta, x, h) for theta in thetas)
    size, rounding = (x + usual[1]).norm(), rounding_of_model(x.dtype) * x.norm()
    return any(
        not (once - twice).norm() <= _NEGLIGIBLE * twice.norm().minimum(size) + rounding
        for once, twice in (usual, *(moves - usual for moves in bumped))
    )
