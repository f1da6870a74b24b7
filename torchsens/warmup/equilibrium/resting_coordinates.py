"""Test whether coordinates at rest keep a record of the transient, and whether that matters."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.model import USER_ERRORS, Problem, irregular_like
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Simulation
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.pilots.default_stepper import scheme

_PATHS, _MEMORIES = 4, 6
_PUSH = 0.01  # of a coordinate's size
# The share of a push that may remain. One that only spread evenly over a thousand coordinates
# would leave three times as much.
_REMAINDER = 0.01


def _pushes(problem: Problem, x: Tensor) -> Tensor:
    """Small moves away from zero, and upward at zero itself, as a population must go."""
    size = x.abs().mean(0).maximum(problem.starts.abs().mean(0))
    size = torch.where(size > _PUSH * _REMAINDER * size.max(), size, _PUSH * size.max())
    return _PUSH * size * (1 + irregular_like(x) / 2) * torch.where(x < 0, -1, 1)


def return_when_pushed(simulation: Simulation, x: Tensor, resting: Tensor, key: int) -> bool:
    """Whether all the `resting` coordinates, (d,), return if they are pushed."""
    problem, x = simulation.problem, x[:_PATHS]
    law, pushes = problem.found.equilibrium, _pushes(problem, x) * resting
    readout = BlockMoments(problem.timeline.whole(law.memory), _MEMORIES)
    run = replace(simulation.plain(), stepper=scheme(problem, law.step), readout=readout)
    blocks = Walker(run, run.program()).readings(problem.theta, x + pushes, Paths(key, 0, len(x)))
    try:
        gaps = ((block["x"][:, -1] - x).abs() for block in blocks)
        return any((gap <= _REMAINDER * pushes.abs())[:, resting].all() for gap in gaps)
    except USER_ERRORS:  # the push has left the model's domain
        return False


def have_influence(problem: Problem, x: Tensor, moved: Tensor, resting: Tensor) -> bool:
    """Whether the `moved` coordinates act on the observable, or on some that are not `resting`."""

    def fields(x: Tensor) -> Tensor:
        f, g, phi = (part(problem.theta, problem.zero, x) for part in problem.found.parts[:3])
        return torch.cat([value.reshape(len(x), -1) for value in (f[:, ~resting], g, phi)], 1)

    try:
        usual, pushed = fields(x), fields(x + _pushes(problem, x) * moved)
    except USER_ERRORS:
        return True
    rounding = rounding_of_model(x.dtype) * usual.abs().mean(0)
    return bool(((pushed - usual).abs().mean(0) > rounding).any())
