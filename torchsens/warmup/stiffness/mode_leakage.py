"""Test what a symbol leaves of the drift, which passes noise from one Fourier mode to another.

A long step takes a fast mode's kick to last for much of the step. If the rest of the drift hands
that on to a slow mode, the slow one gets noise that the model does not give it.
"""

import torch
from torch import Tensor

from torchsens.model import Problem, Theta, Wrt
from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Linear
from torchsens.steppers.propagators import propagators
from torchsens.warmup.stiffness.fourier_symbol import mean_symbol, response, sizes_on
from torchsens.warmup.stiffness.kicks import trial_kicks, unresolved
from torchsens.warmup.stiffness.linearised_error import BUMP, STEPS, directions

_STATES = 32
_ALLOWED = 0.08  # of a mode's variance from one step: 4%, and as much again for sampling error
_FAINT = 1e-8  # of the variance of a channel's strongest mode, below which a mode is of no account


def leak(problem: Problem, wrt: Wrt, x: Tensor, linear: Linear, h: float) -> float:
    """The most variance that leaks into a mode, as is or with a parameter doubled; 1 is allowed."""
    symbol, grid = linear
    assert isinstance(grid, Grid)
    x = x[torch.arange(_STATES, device=x.device) * len(x) // _STATES]
    g = problem.g(problem.theta, problem.zero, x[:2])[0]
    # With no noise, a rough start stands where the kick would.
    noise = 0.01 * sizes_on(grid, x) / h**0.5 if problem.found.noiseless else g
    constants, kicks = propagators(linear, noise, h), trial_kicks(linear, noise, h, x)
    fast = grid.apply(constants["probe"], unresolved(linear, noise, h, kicks))

    def variance(fields: Tensor) -> Tensor:
        return grid.modes(fields).abs().square().mean(0)

    def handed_on(theta: Theta, symbol: Tensor) -> Tensor:
        rest = response(problem, theta, x, fast) - Linear(symbol, grid).times(fast)
        # It acts at the end of this step, and in the next.
        return grid.apply(constants["answer"] + constants["first"], rest)

    gathered = variance(kicks).maximum(variance(x - x.mean(0)) / STEPS)
    gathered = gathered + _FAINT * variance(x).amax(0)
    leaks = [handed_on(problem.theta, symbol)]
    thetas = [wrt.shifted(problem.theta, shift) for shift in directions(problem, wrt)]
    usual, *bumped = (
        handed_on(theta, mean_symbol(problem, grid, x, theta)) for theta in (problem.theta, *thetas)
    )
    leaks += [(moved - usual) / BUMP for moved in bumped]
    shares = torch.stack([variance(fields) for fields in leaks]) / gathered.clamp(min=1e-300)
    return float(shares.nan_to_num(torch.inf).max()) / _ALLOWED
