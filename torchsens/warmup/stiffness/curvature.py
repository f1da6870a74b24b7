"""Test whether the drift curves too much over an exponential step, which no eigenvalue shows.

The noise of the fast modes pushes the slow ones through a curved drift. The step gets a sixth of
that push from its flow, and half of the push at its probe, a state moved by a multiple of the fast
noise. That makes two thirds with a matrix, and all of a quadratic push on a grid, whose multiple is
√(5/3). The kick's size is not differentiated, so the step also misses most of the push's slope by a
parameter that sets the fast rates, such as a diffusivity.
"""

import torch
from torch import Tensor

from torchsens.model import Problem, Theta, Wrt
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Basis, Linear
from torchsens.steppers.propagators import PROBE, propagators
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.stiffness.kicks import trial_kicks, unresolved
from torchsens.warmup.stiffness.linearised_error import (
    ERROR_FLOOR,
    RELATIVE_ERROR,
    STEPS,
    directions,
    mean_linear,
)

_PUSH = 0.1  # of a channel's spread or variance; past it, terms of the fourth degree may count
_SCATTER = 3  # standard errors of an effect, which are put down to chance


def is_too_curved(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> bool:
    """Whether the push is large round the states `x`, or the step's error in it or its slope is."""
    basis, t = linear.basis, problem.zero + problem.instant
    g, usual = problem.g(problem.theta, t, x[:2])[0], problem.drift(problem.theta, t, x)
    constants = propagators(linear, g, h)
    effects = _Effects(basis, propagators(linear, g, 2 * STEPS * h)["half_integral"], x)

    def push(move: Tensor, theta: Theta = problem.theta, at: Tensor = x) -> Tensor:
        middle, plus, minus = (problem.drift(theta, t, at + side * move) for side in (0, 1, -1))
        return (plus + minus) / 2 - middle

    def kicks_at(theta: Theta) -> Tensor:
        return trial_kicks(mean_linear(problem, basis, x, theta), g, h, x)

    kicks, half_step = kicks_at(problem.theta), basis.apply(constants["half_integral"], usual)
    fast, probe = unresolved(linear, g, h, kicks), PROBE**0.5 if isinstance(basis, Grid) else 1

    def error(theta: Theta) -> Tensor:
        """The push that the step gets, less the true one."""
        probed, true = (push(size * fast, theta, x + half_step) for size in (probe, 1))
        return true / 6 + probed / 2 - true

    # An angle may turn far in one step, though its rate is zero. A wave is straight at its nodes,
    # so look at the start of the step and at its middle.
    turn = half_step.mean(0)
    bends = torch.stack([effects.of(push(turn, at=start)) for start in (x, x + turn)])
    pushed, missed = push(kicks), error(problem.theta)
    if not (
        (bends[:, :, 0].abs().mean(1) <= _PUSH).all()
        and (effects.surely(pushed) <= _PUSH).all()
        and (effects.surely(missed) <= RELATIVE_ERROR / 4).all()
    ):
        return True
    for shift in directions(problem, wrt):
        theta = wrt.shifted(problem.theta, shift)
        true = effects.of(problem.drift(theta, t, x) - usual).mean(0).abs()
        allowed = RELATIVE_ERROR * true + ERROR_FLOOR * true.max() + rounding_of_model(x.dtype)
        errors = push(kicks_at(theta)) - pushed, error(theta) - missed
        if not all((effects.surely(wrong) <= allowed).all() for wrong in errors):
            return True
    return False


class _Effects:
    """What a lasting force does to each channel's mean and variance, in units of its spread.

    Off a grid, each coordinate is a channel.
    """

    def __init__(self, basis: Basis, response: Tensor, x: Tensor) -> None:
        """`response` takes a force to the move that it makes, and `x` are states of the paths."""
        self.basis, self.response = basis, response
        fields = self._by_channel(x)
        self.deviations = fields - fields.mean((0, 2), True)
        spread = self.deviations.square().mean((0, 2), True).sqrt()
        spread = spread.maximum(RELATIVE_ERROR * fields.abs().mean((0, 2), True))
        self.spread = torch.where(spread > 0, spread, float(spread.max()) or 1)

    def _by_channel(self, x: Tensor) -> Tensor:
        return self.basis.by_channel(x) if isinstance(self.basis, Grid) else x[..., None]

    def of(self, force: Tensor) -> Tensor:
        """(states, 2, channels): on the mean, and on the variance."""
        moved = self._by_channel(self.basis.apply(self.response, force)) / self.spread
        return torch.stack([moved, moved * self.deviations / self.spread], 1).mean(-1)

    def surely(self, force: Tensor) -> Tensor:
        """(2, channels): the size of the mean effect, less what chance could explain."""
        by_state = self.of(force)
        return by_state.mean(0).abs() - _SCATTER * by_state.std(0) / len(by_state) ** 0.5
