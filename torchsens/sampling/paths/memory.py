"""The memory that a batch needs, which sets its size and refuses a call that cannot fit."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Kernel
from torchsens.backends.gpu import gpu_of
from torchsens.model import Wrt
from torchsens.programs.lagged_readouts import LaggedAverage
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.jackknife import FEWEST_LOTS

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_DEFAULT_MEMORY_BYTES = 2**34
_JACKKNIFE_BYTES = 64  # for each number of a lot, with its copies


class Derivatives(NamedTuple):
    """What a path carries beside its state."""

    tangents: int = 0
    columns: int = 0  # of an adjoint
    group: int = 1  # paths that share one gradient


def path_bytes(
    simulation: Simulation, wrt: Wrt, carried: Derivatives, kernel: Kernel | None
) -> float:
    """The memory that one path needs. With no `kernel` yet, this omits the tape, and errs low."""
    problem, readout = simulation.problem, simulation.readout
    word, statistics = problem.zero.dtype.itemsize, problem.found.observed.numel()
    legs = len(readout.legs)
    state = word * (problem.size + 2) * (1 + carried.tangents) * (4 if simulation.coupled else 1)
    leg = 2 * state  # the readings, twice over
    if not readout.reads_positions:
        leg = word * (
            3 * (1 + statistics) * (1 + carried.tangents + carried.columns) + 4 * statistics
        )
    rows = readout.compare(torch.zeros(1, readout.rows)).shape[1]
    # Samples are held in float64, with their powers.
    samples = 24 * rows * problem.found.averaged * (1 + wrt.directions / carried.group)
    total = 4 * state + legs * leg + samples + (kernel.tape_bytes(1) if kernel else 0)
    if isinstance(readout, LaggedAverage):  # only an adjoint keeps all the paths' windows at once
        total += 8 * readout.effort * bool(carried.columns)
    elif problem.found.reduction:
        windows = sum(term.effort for term in problem.found.reduction.terms)
        total += 8 * readout.rows * windows * (1 + carried.tangents)
    if carried.columns:
        total += 3 * carried.columns * (state + 8 * wrt.size / carried.group)
        total += 2 * carried.columns * legs * state * readout.reads_positions
    if carried.columns and kernel:
        taped = max(1, kernel.taped_steps(simulation.steps))
        total += (simulation.steps / taped + legs) * (state + 16) + kernel.tape_bytes(taped)
    return total


def check_fits(
    simulation: Simulation, wrt: Wrt, carried: Derivatives, kernel: Kernel | None
) -> None:
    """Raise if even the smallest batch would need too much memory."""
    shared = 16 * (carried.tangents * wrt.size + carried.columns**2)  # the directions, or the seeds
    if (reduction := simulation.problem.found.reduction) and reduction.has_then:
        entries = 1 + wrt.directions + (wrt.start.numel() if wrt.start else 0)
        shared += _JACKKNIFE_BYTES * FEWEST_LOTS * simulation.readout.rows * reduction.raw * entries
    needed = shared + max(16, carried.group) * path_bytes(simulation, wrt, carried, kernel)
    if needed > limits.SMALLEST_BATCH_BYTES:
        raise ValueError(
            f"the smallest batch would need {needed / 2**30:.0f} GiB, and the limit is "
            f"{limits.SMALLEST_BATCH_BYTES / 2**30:.0f}: ask for fewer parameters, statistics or "
            'times, or use mode="auto"'
        )


def check_output_fits(numbers: int, like: Tensor) -> None:
    """Raise if a result with `numbers` entries would not fit on the device of `like`."""
    needed, room = numbers * like.dtype.itemsize, limits.OUTPUT_SHARE * _memory_of(like.device)
    if needed > room:
        raise ValueError(
            f"the paths would take {needed / 2**30:,.1f} GiB, and the limit is {room / 2**30:.1f} "
            "on this device: ask for fewer times or paths in one call"
        )


def _memory_of(device: torch.device) -> int:
    if device.type != "cpu":
        return gpu_of(device).free
    known = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        known.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            known.append(int(Path(name).read_text(encoding="ascii")))
    return min(known, default=_DEFAULT_MEMORY_BYTES)
