"""Measure how much the model magnifies a small error, from twin paths on the same noise."""

from dataclasses import replace

import torch

from torchsens.backends.base import Paths
from torchsens.model import USER_ERRORS, Scales, irregular_like
from torchsens.programs.readouts import Leg
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.pilots.default_stepper import scheme, step_divisor

STABLE_GROWTH = 3.0  # a model that magnifies errors less has nothing for a spring to damp
_PATHS, _LEGS, _GAP = 256, 4, 1e-3


def growth(simulation: Simulation, scales: Scales, T: float, key: int) -> float:
    """The largest magnification from any time to T, as a fourth-power mean, to weigh the tails."""
    problem = simulation.problem
    legs = min(_LEGS, round(T / problem.dt)) if problem.dt else _LEGS
    duration = problem.dt * (round(T / problem.dt) // legs) if problem.dt else T / legs
    duration = problem.timeline.whole(duration)
    plain = simulation.plain(duration)
    coarse = min(T / 16, 1 / max(4 * scales["typical"], 2 * scales["fastest"]))
    if step_divisor(problem) == 1 and coarse > 4 * simulation.stepper.step:
        plain = replace(plain, stepper=scheme(problem, coarse))
    walker, count = Walker(plain, plain.program()), problem.pilot_paths(_PATHS)
    starts = problem.starts if simulation.pool is None else simulation.pool
    x = starts[torch.arange(count) * len(starts) // count]
    gap, factor = irregular_like(x), x.new_ones(count)
    for number in range(legs):
        leg = Leg(number * duration * (simulation.pool is None), duration)
        paths = Paths(derive_key(key, number), 0, count)
        end = walker.walk(problem.theta, x, paths, legs=[leg], strict=False)["x"][:, 0]
        unit = (x.square().mean(0) + end.square().mean(0)).sqrt()
        unit = torch.where(unit > 0, unit, 1)
        gap = _GAP * unit * torch.nn.functional.normalize(gap / unit + 1e-9 * irregular_like(x))
        gap = torch.where(x * (x + gap) > 0, gap, gap.abs() * torch.where(x < 0, -1, 1))
        try:
            twin = walker.walk(problem.theta, x + gap, paths, legs=[leg], strict=False)["x"][:, 0]
        except USER_ERRORS:
            twin = end
        # A twin that fails alone was put outside the model's domain, and says nothing of growth.
        twin = torch.where(twin.isfinite().all(1, True), twin, end)
        if simulation.heat > 1:  # nor does a path that the added noise blew up
            end, twin = (torch.where(end.isfinite().all(1, True), y, x) for y in (end, twin))
        x, gap = end, twin - end
        factor = (factor * (gap / unit).norm(dim=1) / _GAP).clamp(min=1)
    return float(factor.double().pow(4).mean().pow(0.25).nan_to_num(1e30, 1e30))
