"""Tell whether a model's steps are expensive, and how long a step its flow allows."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.model import USER_ERRORS, Problem
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.pilots.default_stepper import scheme
from torchsens.warmup.pilots.sizes import spread_of
from torchsens.warmup.stiffness.step_doubling import whole_and_halves

_STATES = 32
_STRETCHES = 4, 2  # past the first, a fast mode's bias need not show between a step and its double
_LOCAL_ERROR = 0.02  # of the distance that a step moves


def has_expensive_steps(simulation: Simulation) -> bool:
    """Whether the state is large and does not fuse, so that a long run must count its steps."""
    if simulation.problem.size < limits.EXPENSIVE_STATE_SIZE:
        return False
    plain = replace(simulation.plain(), stepper=scheme(simulation.problem, 1.0))
    return Walker(plain, plain.program()).kernel.backend == "torch"


def stretch_of(problem: Problem, x: Tensor, step: float) -> int:
    """By how much an exponential step may exceed the one that the rates call for.

    Those count modes that the linear part damps at once. So try a step against its two halves.
    """
    x, scale = x[:_STATES], spread_of(problem, x)

    def length(move: Tensor) -> Tensor:
        return torch.where(scale > 0, move / scale, 0).norm(dim=1)

    def is_accurate(h: float) -> bool:
        try:
            once, twice = whole_and_halves(problem, problem.theta, x, h)
        except USER_ERRORS:
            return False
        return bool((length(once - twice) <= _LOCAL_ERROR * length(twice)).all())

    if problem.found.linear is None or problem.found.timed:
        return 1
    allowed = (n for n in _STRETCHES if n * step * problem.found.slow_rate <= 1)
    return next((n for n in allowed if is_accurate(n * step)), 1)
