"""Follow a few paths to learn a model's scales, and from those choose a stepper."""

import math
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.model import Problem, Scales
from torchsens.programs.readouts import Leg
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Euler, Exponential, Iteration, SplitRK4, Stepper
from torchsens.steppers.platen import spare_normals
from torchsens.warmup.pilots.rates import rate_in_time, rate_of_angles, rates_at

_PATHS, EPOCHS, _STEPS = 256, 20, 32


def round_step(step: float) -> float:
    """Round to two significant digits."""
    return float(f"{step:.2g}")


def scheme(problem: Problem, step: float, *, needs_euler: bool = False) -> Stepper:
    """The default kind of stepper.

    Euler never looks at the end of its step, which a drift that is singular at T needs.
    """
    if problem.dt:
        return Iteration(problem.dt)
    too_many_probes = spare_normals(problem) > limits.COUPLED_NOISES
    if needs_euler or problem.timeline.singular or too_many_probes:
        return Euler(step)
    return SplitRK4(step) if problem.found.linear is None else Exponential(step)


def step_divisor(problem: Problem, *, needs_euler: bool = False) -> int:
    """How much shorter the scheme's step must be than a Runge-Kutta step."""
    return 8 if isinstance(scheme(problem, 1.0, needs_euler=needs_euler), Euler) else 1


def _just_before(problem: Problem, t: float) -> float:
    """`t`, or a time just before it if the model jumps there."""
    return min(t, problem.timeline.inside(t * (1 - 1e-9))[1])


def measure_scales(
    simulation: Simulation, T: float, key: int, paths: int = _PATHS, epochs: int = EPOCHS
) -> tuple[Scales, Tensor, float]:
    """Go toward T in short epochs, each with a step fit for where the paths are by then.

    Returns the scales, the last states, and the time reached.
    """
    problem = simulation.problem
    paths, T = problem.pilot_paths(paths), T * 63 / 64 if problem.timeline.singular else T
    x = problem.starts[[n * len(problem.starts) // paths for n in range(paths)]]
    forcing = rate_in_time(problem, T, problem.found.trial) if problem.found.timed else 0.0
    forcing = max(forcing, rate_of_angles(problem, T, x))
    rates = rates_at(problem, 0.0, x)
    t, rate_integral, fastest, failures = 0.0, 0.0, rates.fastest, 0
    longest = T / _STEPS if math.isfinite(T) else 1 / (rates.fastest or 1)
    for epoch in range(epochs):
        step = min(longest, 1 / max(4 * rates.typical, 2 * rates.fastest, 4 * forcing, 1e-300))
        if problem.found.linear is not None:  # each new step costs its matrices
            step = 2.0 ** math.floor(math.log2(step))
        step = problem.dt or step
        leg = Leg(t, min(_STEPS * step, T - t))
        stepper = scheme(problem, step / step_divisor(problem))
        plain = replace(simulation.plain(leg.duration), stepper=stepper)
        batch = Paths(derive_key(key, epoch), 0, paths)
        try:
            walker = Walker(plain, plain.program())
            moved = walker.walk(problem.theta, x, batch, legs=[leg], clock=t)
        except DivergenceError:
            failures, longest = failures + 1, step / 8
            if failures > (4 if t else 8) or problem.dt:  # a drift may be flat at x0 alone
                raise
            continue
        new_rates = rates_at(problem, _just_before(problem, t + leg.duration), moved["x"][:, 0])
        if new_rates.fastest * step > 4 and failures < 4:  # finite, but the step was unstable
            failures, longest = failures + 1, step / 8
            continue
        x, rates, t = moved["x"][:, 0], new_rates, t + leg.duration
        rate_integral += leg.duration * rates.typical
        fastest = max(fastest, rates.fastest)
        longest = min(4 * step, T / _STEPS) if rates.fastest or math.isfinite(T) else step
        if t >= T * (1 - 1e-9) or (epoch >= 4 and (problem.dt or problem.size > 1024)):
            break
    square_size = float(x.double().square().sum(1).mean())
    drift = problem.drift(problem.theta, problem.zero + _just_before(problem, t), x)
    square_drift = float(drift.double().square().sum(1).mean())
    if problem.found.timed and math.isfinite(T):  # it may be stiffer where the epochs were not
        times = problem.timeline.samples(4, 12)
        later = (rates_at(problem, time, x[:32]) for time in times if time < T)
        fastest = max(fastest, *(then.fastest for then in later))
    typical = max(rate_integral / t if t else rates.typical, forcing, 1 / T)
    speed = math.sqrt(square_drift / square_size) if square_size else 0.0
    radius = math.sqrt(square_size) or 1
    return Scales(typical=typical, fastest=fastest, radius=radius, speed=speed), x, t


def default_stepper(problem: Problem, scales: Scales, T: float, *, needs_euler: bool) -> Stepper:
    """A step that leaves a bias of about 1% or less in a linear model."""
    high_order = step_divisor(problem, needs_euler=needs_euler) == 1
    euler = min(T / 128, 1 / (64 * scales["typical"]))
    accurate = min(T / 32, 1 / (10 * scales["typical"])) if high_order else euler
    stable = 1 / max((2 if high_order else 8) * scales["fastest"], 1e-300)
    # Under adaptive steps each path has its own time, and a linear part is no longer exact.
    adaptable = "t" not in problem.found.python_sources and problem.found.linear is None
    if stable < euler / 4 and adaptable:  # stiff on a small part of the way, as from a far start
        return AdaptiveEuler(round_step(euler))
    return scheme(problem, round_step(min(accurate, stable)), needs_euler=needs_euler)


def rule_scales(scales: Scales, stepper: Stepper) -> dict[str, Any]:
    """The r and ω of the default adaptive rule: it shortens steps from twice the typical speed."""
    rate = max(math.sqrt(2) * scales["speed"], scales["typical"] / 4)
    return {"radius": scales["radius"], "rate": min(rate, 1 / (4 * stepper.step))}
