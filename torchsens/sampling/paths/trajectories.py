"""The states of many paths at many times."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.model import NOTHING
from torchsens.programs.dynamics import Dynamics
from torchsens.programs.landing_path import LandingPath
from torchsens.programs.readouts import AtTimes, Leg
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.paths.starts import from_law, with_draws
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler

_SPACING_RTOL = 3e-7  # of the last time: the rounding of a float32 `linspace`
_MANY_TIMES = 8  # from here on, a launch for each time costs more than a special kernel
_MOST_LOGGED = 2**31  # numbers in a batch, as a kernel counts them in 32 bits


def trajectories(
    simulation: Simulation, times: Tensor, paths: Paths, watch: Callable[[float], None]
) -> Tensor:
    """(times, paths, d). Paths take the starts in their order. `watch` is told the share done."""
    problem, walker = simulation.problem, _walker(simulation, times)
    width = problem.model.layout.given.size * problem.found.rows
    states = problem.zero.new_empty(len(times), paths.size, width)
    size = min(Sampler(simulation, NOTHING).batch(), _MOST_LOGGED // (len(times) * problem.size))
    size = math.ceil(paths.size / math.ceil(paths.size / max(2, size)))
    for first in range(0, paths.size, size):
        count, done = min(size, paths.size - first), 0
        batch = Paths(paths.key, first, max(2, count))  # to Dr.Jit, one entry is a constant
        x = with_draws(problem, _starts(simulation, batch), batch)
        for reading in walker.readings(problem.theta, x, batch):
            new = reading["x"][:count, :, : states.shape[2]].transpose(0, 1)
            states[done : (done := done + len(new)), first : first + count] = new
            watch((first + count * done / len(times)) / paths.size)
    return states


def _starts(simulation: Simulation, paths: Paths) -> Tensor:
    points, law = simulation.problem.starts, simulation.problem.model.law
    if law:
        return from_law(law, paths)
    return points[(paths.first + torch.arange(paths.size, device=points.device)) % len(points)]


def _walker(simulation: Simulation, times: Tensor) -> Walker:
    """A walker that reads at `times`. A launch covers many, if even and the model autonomous."""
    problem, stepper = simulation.problem, simulation.stepper
    first, last, gaps = float(times[0]), float(times[-1]), len(times) - 1
    even = torch.linspace(first, last, len(times), dtype=times.dtype, device="cpu")
    steady = not (problem.found.timed or problem.timeline.breaks or problem.found.first_step)
    fixed = steady and not isinstance(stepper, AdaptiveEuler)
    if not (fixed and gaps >= _MANY_TIMES and (times - even).abs().max() <= _SPACING_RTOL * last):
        at_times = replace(simulation, readout=AtTimes(problem, times.tolist()))
        return Walker(at_times, at_times.program())
    readout = AtTimes(problem, [first])
    readout.legs += [Leg(0.0, _snapped_to_steps((last - first) / gaps, stepper.step))] * gaps
    readout.lands = False
    return Walker(
        replace(simulation, readout=readout), LandingPath(Dynamics(problem, stepper, None))
    )


def _snapped_to_steps(gap: float, step: float) -> float:
    """The gap as a whole number of steps, if it is one up to rounding, lest it take one more."""
    whole = step * round(gap / step)
    return whole if abs(gap - whole) <= _SPACING_RTOL * gap else gap
