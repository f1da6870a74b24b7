"""Measure how long a rare excursion lasts.

A shallow well that holds a thousandth of the time leaves no mark on a correlation, and may still
hold much of a slope. More noise sends many paths there. At the model's own noise again, they are
followed until they look like paths that never left.
"""

from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.model import USER_ERRORS
from torchsens.model.state.trial_states import repeated
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.significance import (
    LIKELY,
    significant_mean,
)
from torchsens.warmup.pilots.default_stepper import scheme

_PATHS, _BLOCKS = 1024, 16
_HEAT = 2.25  # times the model's noise
_BLOCK_MEMORIES = 0.5, 2, 8, 32  # the length of a block, in each successive round
_NOTICEABLE = 0.1  # of the spread between settled paths


def excursion_time(simulation: Simulation, key: int) -> float:
    """The time by which paths that had more noise have come back; 0 if they fail, or never do."""
    problem, law = simulation.problem, simulation.problem.found.equilibrium

    def follow(x: Tensor, block: float, heat: float) -> dict[str, Tensor]:
        readout, stepper = BlockMoments(block, _BLOCKS), scheme(problem, min(law.step, block))
        run = replace(simulation, stepper=stepper, readout=readout, heat=heat)
        paths = Paths(derive_key(key, (block, heat)), 0, len(x))
        readings = Walker(run, run.program()).walk(problem.theta, x, paths, strict=False)
        return readout(problem.theta, readings, problem.zero)

    pool = repeated(law.pool, problem.pilot_paths(_PATHS))
    wandering = [*law.wanders, *(problem.size + n for n in law.wanders)]  # columns of x and x²
    with suppress(*USER_ERRORS):
        block = problem.timeline.whole(law.memory)
        starts = [follow(pool, block, heat)["x"][:, -1] for heat in (_HEAT, 1)]
        starts = [torch.where(x.isfinite().all(1, True), x, pool) for x in starts]
        for block in (problem.timeline.whole(n * law.memory) for n in _BLOCK_MEMORIES):
            apart = _are_apart(*(follow(x, block, 1)["means"].double() for x in starts))
            apart[:, wandering] = False
            if (blocks := int(apart.cumprod(0).sum(0).max())) < _BLOCKS:
                return blocks * block
            if _BLOCKS * block / law.step > limits.MIXING_STEPS:
                break
    return 0.0


def _are_apart(heated: Tensor, settled: Tensor) -> Tensor:
    """(blocks, columns): where the two ensembles differ, judged by each path's block means."""
    gaps = (heated - settled).nan_to_num(0, 0, 0)
    rounding = 1e-4 * (settled.abs() + heated.abs()).nanmean(0).amax(0)
    noticeable = _NOTICEABLE * settled.nan_to_num(0, 0, 0).std(0)
    return significant_mean(gaps, LIKELY, rounding).abs() > noticeable + rounding
