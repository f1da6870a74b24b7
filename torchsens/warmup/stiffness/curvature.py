"""Test how far the noise of a field's fast modes pushes the slow ones through a curved drift.

The step gives that push its size. But the kick is a constant to every derivative, so the step
misses most of the push's slope by a parameter that sets the fast rates, such as a diffusivity. And
the size is right only for a quadratic term, which matters most to the slope by another's factor.
"""

import torch
from torch import Tensor

from torchsens.model import Problem, Theta, Wrt
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Linear
from torchsens.steppers.propagators import PROBE, propagators
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.stiffness.fourier_symbol import fixed_normals, mean_symbol
from torchsens.warmup.stiffness.linearised_error import (
    ERROR_FLOOR,
    RELATIVE_ERROR,
    STEPS,
    directions,
)

_PUSH = 0.1  # of a channel's spread or variance; past it, terms of the fourth degree may count
_SCATTER = 3  # standard errors of an effect, which are put down to chance


def push_is_large(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> bool:
    """Whether that push is large round the states `x`, or the error of its slope is."""
    grid, t = linear.basis, problem.zero + problem.instant
    assert isinstance(grid, Grid)
    g, usual = problem.g(problem.theta, t, x[:2])[0], problem.drift(problem.theta, t, x)
    lasting = propagators(linear, g, 2 * STEPS * h)["half_integral"]
    constants = propagators(linear, g, h)

    def kicks(theta: Theta) -> Tensor:
        at_theta = propagators(Linear(mean_symbol(problem, grid, x, theta), grid), g, h)
        return h**0.5 * grid.apply(at_theta["kicks"].sum(0), fixed_normals(x))

    def push(move: Tensor) -> Tensor:
        plus, minus = (problem.drift(problem.theta, t, x + side) for side in (move, -move))
        return (plus + minus) / 2 - usual

    fields = grid.by_channel(x)
    fields = fields - fields.mean((0, 2), True)
    spread = fields.square().mean((0, 2), True).sqrt()
    spread = torch.where(spread > 0, spread, torch.inf)

    def effects(force: Tensor) -> Tensor:
        """(states, 2, channels): on the mean and the variance, in their own units."""
        moved = grid.by_channel(grid.apply(lasting, force)) / spread
        return torch.stack([moved, moved * fields / spread], 1).mean(-1)

    def least_effect(force: Tensor) -> Tensor:
        """The size of the mean effect, less what chance could explain."""
        by_state = effects(force)
        return by_state.mean(0).abs() - _SCATTER * by_state.std(0) / len(x) ** 0.5

    kicked = kicks(problem.theta)
    fast = grid.apply(constants["half_change"], grid.apply(constants["half_change"], kicked))
    smooth = x + grid.apply(constants["half_integral"], usual)

    def excess(theta: Theta) -> Tensor:
        """What the step's answer to its kick adds to the push of modes that it does not resolve."""
        sides = 0, 1, -1, PROBE**0.5, -(PROBE**0.5)
        middle, *f = (problem.drift(theta, t, smooth + side * fast) for side in sides)
        return (f[2] + f[3] - 2 * middle - PROBE * (f[0] + f[1] - 2 * middle)) / 4

    pushed, exceeds = push(kicked), excess(problem.theta)
    small = bool(
        (least_effect(pushed) <= _PUSH).all()
        and (least_effect(exceeds) <= RELATIVE_ERROR / 4).all()
    )
    for shift in directions(problem, wrt):
        theta = wrt.shifted(problem.theta, shift)
        true = effects(problem.drift(theta, t, x) - usual).mean(0).abs()
        allowed = RELATIVE_ERROR * true + ERROR_FLOOR * true.max() + rounding_of_model(x.dtype)
        errors = push(kicks(theta)) - pushed, excess(theta) - exceeds
        small = small and all((least_effect(error) <= allowed).all() for error in errors)
    return not small


def push_biases_slope(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> bool:
    """For a matrix, whose step misses a third of the push: whether that shows in some slope."""
    t, apply = problem.zero + problem.instant, linear.basis.apply
    constants = propagators(linear, problem.g(problem.theta, t, x[:2])[0], h)
    fast = h**0.5 * fixed_normals(x) @ constants["kick"].T
    fast = apply(constants["half_change"], apply(constants["half_change"], fast))

    def forces(theta: Theta) -> Tensor:
        f = [problem.drift(theta, t, x + side * fast) for side in (0, 1, -1)]
        return torch.stack([apply(constants["half_integral"], part) for part in f])

    usual = forces(problem.theta)
    rounding = rounding_of_model(x.dtype) * x.norm()
    for shift in directions(problem, wrt):
        middle, plus, minus = forces(wrt.shifted(problem.theta, shift)) - usual
        if (
            not ((plus + minus) / 2 - middle).norm() / 3
            <= RELATIVE_ERROR * middle.norm() + rounding
        ):
            return True
    return False
