"""Follow a few paths over the whole horizon, to see where the model must be checked."""

from dataclasses import replace

import torch

from torchsens.backends.base import Paths
from torchsens.model import Visit
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Meter, Simulation

PATHS, CENTRE_PATHS = 13, 256
_UNCOMPILED = 64  # steps, up to which a kernel is not worth its compilation


def scout(simulation: Simulation) -> list[Visit]:
    """The states that a few paths visit on their way to T.

    This is a check and not a sample: it has a fixed seed, and its steps are not counted. On the
    torch backend many paths cost little more than few, so enough run to give a centre too.
    """
    problem, timeline = simulation.problem, simulation.problem.timeline
    end = timeline.T * 63 / 64 if timeline.singular else timeline.inside(timeline.T)[1]
    times = [*(t for t in timeline.samples(4 + 2 * problem.found.timed, 6) if t < end), end]
    if problem.dt:
        times = sorted({timeline.whole(t) for t in times})
    short = simulation.stepper.steps(timeline.T) + len(timeline.breaks) <= _UNCOMPILED
    plain = replace(
        simulation.plain(),
        readout=AtTimes(problem, times),
        backend="direct" if short and simulation.backend != "torch" else simulation.backend,
        meter=Meter(deadline=simulation.meter.deadline),
    )
    walker = Walker(plain, plain.program())
    paths = problem.pilot_paths(CENTRE_PATHS) if walker.kernel.backend == "torch" else PATHS
    x = problem.starts[torch.arange(paths) * len(problem.starts) // paths]
    states = walker.walk(problem.theta, x, Paths(0, 0, paths), strict=False)["x"].cpu()
    # Paths that blow up are left to the run itself, which says when and why.
    bounded = (states.abs() < 1e12).all(2).cummin(1).values
    times = [min(t, end) for t in times]
    return [
        Visit(t, states[kept, n]) for n, (t, kept) in enumerate(zip(times, bounded.T)) if kept.any()
    ]
