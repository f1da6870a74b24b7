"""Measure how long a model takes to respond to its parameters.

That can be far longer than any correlation: a mode may have no noise to excite it, or be spread
too thinly over the coordinates to show in any one. So nudge the parameters both ways on common
noise, and watch until the difference stops growing.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.model import USER_ERRORS, Wrt, irregular_like
from torchsens.model.state.trial_states import repeated
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.significance import (
    CERTAIN,
    significant,
    significant_mean,
)
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.bumps.sizes import nudge
from torchsens.warmup.equilibrium.dispersal import JITTER
from torchsens.warmup.equilibrium.resting_coordinates import have_influence, return_when_pushed
from torchsens.warmup.pilots.default_stepper import scheme
from torchsens.warmup.pilots.sizes import at_rest

_PATHS, _BLOCKS = 256, 32
_EXPENSIVE_PATHS = 16  # on common noise, a response that chaos does not hide shows in a few
_GROWTH = 0.004  # of the response, from the second quarter of a round to its second half
_STEP_BIAS = 0.05  # of the response, by which the steps alone may change the one from x0
# A response that grows by `_GROWTH` at blocks of length b, and not at 2 b, is within a tenth of
# its end after about three of the latter.
_MEMORY_BLOCKS = 3


def grows(response: Tensor, rounding: Tensor) -> Tensor:
    """Whether a response, (paths, blocks, columns), still moves in the direction that it had.

    One that swings is a shift of phase, which changes no average.
    """
    blocks = response.shape[1]
    early, middle, late = (response[:, blocks // n : 2 * blocks // n].mean(1) for n in (8, 4, 2))
    slack = _GROWTH * response.mean(0).abs().amax(0) + rounding
    return significant_mean(late - middle, CERTAIN, slack) * (middle - early).mean(0) > 0


class _Pairs:
    """Paths with the parameters nudged up and down, on common noise."""

    def __init__(self, simulation: Simulation, wrt: Wrt, key: int) -> None:
        self.simulation, self.key, problem = simulation, key, simulation.problem
        law = problem.found.equilibrium
        paths = _EXPENSIVE_PATHS if law.expensive else problem.pilot_paths(_PATHS)
        self.pool = law.pool[:: max(1, len(law.pool) // paths)]
        generator = torch.Generator().manual_seed(key)
        signs = torch.randn(wrt.size, generator=generator, device="cpu").sign()
        shift = nudge(problem, wrt, 1 / law.memory, signs)
        self.thetas = [wrt.shifted(problem.theta, side * shift) for side in (1, -1)]

    def follow(self, x: Tensor, block: float, step: float) -> tuple[Tensor, Tensor]:
        """The difference in each block's means of x, x² and φ; and its rounding, (columns,)."""
        problem, readout = self.simulation.problem, BlockMoments(block, _BLOCKS)
        run = replace(self.simulation.plain(), stepper=scheme(problem, step), readout=readout)
        walker, paths = Walker(run, run.program()), Paths(self.key, 0, len(x))
        plus, minus = (
            readout(theta, walker.walk(theta, x, paths), problem.zero)["means"].double()
            for theta in self.thetas
        )
        return plus - minus, rounding_of_model(x.dtype) * plus.abs().mean((0, 1))


def response_time(simulation: Simulation, wrt: Wrt, key: int) -> float | None:
    """A memory that is long enough for the response, or None if that never ends."""
    problem, law = simulation.problem, simulation.problem.found.equilibrium
    d = problem.size
    pairs, step, memory = _Pairs(simulation, wrt, key), law.step, law.memory
    # Coordinates that wander respond for ever, and the observable is blind to them.
    counted = problem.zero.new_ones(2 * d + problem.found.observed.numel(), dtype=torch.bool)
    counted[[half + n for n in law.wanders for half in (0, d)]] = False
    block = first = problem.timeline.whole(memory / _MEMORY_BLOCKS)
    memory_of_phi = None
    while block == first or _BLOCKS * block / step <= 2 * limits.MIXING_STEPS:
        try:
            growing = grows(*pairs.follow(pairs.pool, block, step)) & counted
        except USER_ERRORS:  # the nudge has left the domain, which is no fault of the model
            return memory
        candidate = memory if block == first else _MEMORY_BLOCKS * block
        if not growing.any():
            return candidate
        memory_of_phi = None if growing[2 * d :].any() else memory_of_phi or candidate
        block = 2 * block
    return memory_of_phi


def depends_on_transient(simulation: Simulation, wrt: Wrt, key: int) -> bool:
    """Whether paths from x0 respond otherwise than settled ones, as an epidemic's final size does.

    That takes a model with many states of rest, among which the transient from x0 picks one.
    """
    problem, law = simulation.problem, simulation.problem.found.equilibrium
    resting = at_rest(problem, law.pool)
    if not (law.caveat or resting.any()):
        return False
    pairs = _Pairs(simulation, wrt, key)
    if (
        law.expensive
        and not law.caveat
        and return_when_pushed(simulation, pairs.pool, resting, key)
    ):
        return False  # such as the modes that a spectral solver masks
    starts = repeated(problem.starts, len(pairs.pool))
    if problem.found.noiseless:
        starts = starts * (1 - JITTER * irregular_like(starts).abs())
    time = 2 * max(law.arrival, 8 * law.memory)  # of which the second half counts
    block, step = problem.timeline.whole(time / _BLOCKS), law.shortest_step
    step = max(step, min(law.step, time / (4 * limits.MIXING_STEPS)))
    try:
        runs = [pairs.follow(x, block, min(step, block)) for x in (starts, pairs.pool)]
    except USER_ERRORS:
        return False
    of_x, _, of_phi = _responses_differ(*runs).tensor_split([problem.size, 2 * problem.size])
    if of_phi.any() or not (moved := of_x & resting).any():
        return bool(of_phi.any())
    # Chaos can hide in φ what is plain in a coordinate at rest.
    felt = have_influence(problem, pairs.pool, moved, resting)
    return felt and not return_when_pushed(simulation, pairs.pool, moved, key)


def _responses_differ(from_x0: tuple[Tensor, Tensor], settled: tuple[Tensor, Tensor]) -> Tensor:
    """(columns,): where two responses, each with its rounding, differ in the end."""
    late = torch.stack([response[:, _BLOCKS // 2 :] for response, _ in (from_x0, settled)])
    gaps, size = late[0] - late[1], late.mean((1, 2)).abs().amax(0)
    # Paths that share a phase have one error, which shows from block to block.
    errors = gaps.mean(1).std(0) / len(gaps) ** 0.5 + gaps.mean(0).std(0) / 2
    transient = _GROWTH * from_x0[0].mean(0).abs().amax(0)
    slack = _STEP_BIAS * size + transient + 8 * from_x0[1]
    return significant(gaps.mean((0, 1)), errors, CERTAIN, 1, slack) != 0
