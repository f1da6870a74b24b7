"""Measure how long a model takes to respond to its parameters.

That can be far longer than any correlation: a mode may have no noise to excite it, or be spread
too thinly over the coordinates to show in any one. So nudge the parameters both ways on common
noise, and watch until the difference stops growing.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.long_time.mixing import Mixing
from torchsens.pilots.bumps import fields_at
from torchsens.pilots.nudges import nudge
from torchsens.pilots.survey import scheme
from torchsens.problem.inputs import Wrt
from torchsens.problem.part import FAILURES
from torchsens.problem.problem import Visit
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.walker import Walker

_PATHS, _BLOCKS = 256, 32
_SIGNIFICANT = 5.0  # standard errors
_GROWTH = 0.004  # of the response, from the second quarter of a round to its second half
_ROUNDING = 16  # units in the last place
# A response that grows by `_GROWTH` at blocks of length b, and not at 2 b, is within a tenth of
# its end after about three of the latter.
_MEMORY_BLOCKS = 3


def grows(response: Tensor, rounding: Tensor) -> Tensor:
    """Whether a response, (paths, blocks, columns), still moves on the way that it has been going.

    One that swings is a shift of phase, which changes no average.
    """
    blocks = response.shape[1]
    a, b, c = (response[:, blocks // n : 2 * blocks // n].mean(1) for n in (8, 4, 2))
    errors = math.sqrt(_SIGNIFICANT**2 + 2 * math.log(response.shape[2]))
    size = response.mean(0).abs().amax(0)

    def change(gaps: Tensor) -> Tensor:
        least = errors * gaps.std(0) / len(gaps) ** 0.5 + _GROWTH * size + rounding
        return gaps.mean(0) * (gaps.mean(0).abs() > least)

    return change(c - b) * (b - a).mean(0) > 0


def response_time(simulation: Simulation, wrt: Wrt, mixing: Mixing, key: int) -> float | None:
    """A memory that is long enough for the response, or None if that never ends."""
    problem, memory, d = simulation.problem, mixing["memory"], simulation.problem.size
    pool = problem.zero.new_tensor(mixing["pool"])
    x = pool[:: max(1, len(pool) // problem.few(_PATHS))]

    def fields(x: Tensor, shift: Tensor | None) -> Tensor:
        return fields_at(problem, wrt, [Visit(0.0, x)], shift)

    signs = torch.randn(wrt.size, generator=torch.Generator().manual_seed(key), device="cpu").sign()
    shift, step = nudge(problem, wrt, fields, x[:64], 1 / memory, signs), mixing["step"]
    # Coordinates that wander respond for ever, and the observable is blind to them.
    counted = torch.ones(2 * d + problem.observed.numel(), dtype=torch.bool, device=x.device)
    counted[mixing["wanders"]] = counted[[d + n for n in mixing["wanders"]]] = False
    block, of_phi = problem.timeline.whole(memory / _MEMORY_BLOCKS), None
    first = block
    while block == first or _BLOCKS * block / step <= 2 * limits.MIXING_STEPS:
        readout = BlockMoments(block, _BLOCKS)
        own = replace(simulation.plain(), stepper=scheme(problem, step), readout=readout)
        walker, paths = Walker(own, own.program()), Paths(key, 0, len(x))
        try:
            plus, minus = (
                readout(theta, walker.walk(theta, x, paths), problem.zero)["means"].double()
                for theta in (wrt.shifted(problem.theta, side * shift) for side in (1, -1))
            )
        except (DivergenceError, *FAILURES):  # the nudge is ours, and no fault of the model
            return memory
        rounding = _ROUNDING * torch.finfo(x.dtype).eps * plus.abs().mean((0, 1))
        growing = grows(plus - minus, rounding) & counted
        found = memory if block == first else _MEMORY_BLOCKS * block
        if not growing.any():
            return found
        of_phi, block = None if growing[2 * d :].any() else of_phi or found, 2 * block
    return of_phi
