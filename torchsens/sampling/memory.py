"""What a batch needs of memory: the one estimate, which sizes batches and refuses the hopeless."""

from typing import NamedTuple

import torch

from torchsens import limits
from torchsens.backends.base import Kernel
from torchsens.problem import Wrt
from torchsens.sampling.simulation import Simulation


class Derivatives(NamedTuple):
    """What a path carries beside its state."""

    tangents: int = 0
    columns: int = 0  # of an adjoint
    group: int = 1  # paths that share one gradient


def path_bytes(simulation: Simulation, wrt: Wrt, own: Derivatives, kernel: Kernel | None) -> float:
    """With no `kernel` yet, this leaves out its tape, and so errs low."""
    problem, readout = simulation.problem, simulation.readout
    word, statistics = problem.zero.dtype.itemsize, problem.found.observed.numel()
    legs = len(readout.legs)
    state = word * (problem.size + 2) * (1 + own.tangents) * (4 if simulation.coupled else 1)
    leg = 2 * state  # the readings, twice over
    if not readout.reads_positions:
        leg = word * (3 * (1 + statistics) * (1 + own.tangents + own.columns) + 4 * statistics)
    rows = readout.compare(torch.zeros(1, readout.rows)).shape[1]
    samples = 24 * rows * statistics * (1 + wrt.directions / own.group)  # in float64, with powers
    total = 4 * state + legs * leg + samples + (kernel.tape_bytes(1) if kernel else 0)
    if own.columns:
        total += 3 * own.columns * (state + 8 * wrt.size / own.group)
        total += 2 * own.columns * legs * state * readout.reads_positions
    if own.columns and kernel:
        taped = max(1, kernel.taped_steps(simulation.steps))
        total += (simulation.steps / taped + legs) * (state + 16) + kernel.tape_bytes(taped)
    return total


def check_fits(simulation: Simulation, wrt: Wrt, own: Derivatives, kernel: Kernel | None) -> None:
    shared = 16 * (own.tangents * wrt.size + own.columns**2)  # the directions, or the seeds
    needed = shared + max(16, own.group) * path_bytes(simulation, wrt, own, kernel)
    if needed > limits.SMALLEST_BATCH_BYTES:
        raise ValueError(
            f"the smallest batch would need {needed / 2**30:.0f} GiB, and the limit is "
            f"{limits.SMALLEST_BATCH_BYTES / 2**30:.0f}: ask for fewer parameters, statistics or "
            'times, or use mode="auto"'
        )
