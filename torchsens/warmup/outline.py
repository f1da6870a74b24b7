"""Build an outline: the part of a simulation that all estimators share, its stepper and starts."""

import math
from dataclasses import replace

from torchsens.model import Problem, Scales
from torchsens.model.state.invariants import invariants_of
from torchsens.programs.lag_cycle import ROUNDING, common_spacing
from torchsens.programs.readouts import AtTimes, WindowedAverage
from torchsens.sampling.call.applicability import Method
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Euler, Stepper
from torchsens.warmup.pilots.default_stepper import (
    default_stepper,
    measure_scales,
    round_step,
    rule_scales,
    scheme,
    step_divisor,
)


def as_given(call: Call, problem: Problem, method: Method) -> Simulation:
    """The simulation as far as the user has fixed it."""
    T, named = 1.0 if problem.model.averaged else problem.model.T, call.arguments.stepper
    strength = getattr(method.estimator, "strength", 0.0)
    strength = 0.0 if strength == "auto" else strength
    if named and not named.damps_exactly and strength * named.step >= 2:
        raise ValueError(
            f"a spring of strength {strength} is unstable with {named}: keep strength × step "
            "well below 1"
        )
    stepper, readout = named or Euler(T), AtTimes(problem, [T])
    outline = Simulation(problem, stepper, readout, call.backend, call.run.meter)
    return replace(outline, estimator=method.estimator, strength=strength, smooth=method.smooth)


def scales_of(call: Call, outline: Simulation) -> Scales:
    """The model's scales. A spring's strength is one more rate that the step must keep stable."""
    problem, scales = outline.problem, outline.problem.found.equilibrium.scales
    if not problem.model.averaged:
        key, T = Key.of(problem, "scales"), problem.model.T
        scales = call.run.decide(key, lambda key: measure_scales(outline, T, key)[0])
    return scales | {"fastest": max(scales["fastest"], outline.strength)}


def needs_scales(call: Call) -> bool:
    """Whether the user has left the stepper, or the scales of its adaptive rule, to be chosen."""
    named = call.arguments.stepper
    return named is None or (isinstance(named, AdaptiveEuler) and not named.rule)


def with_stepper(call: Call, outline: Simulation, default: Stepper) -> Simulation:
    """The outline with the user's stepper, or else the `default`, shortened as the policy asks."""
    stepper = call.arguments.stepper or default.with_step(default.step / call.policy.shortening)
    return replace(outline, stepper=stepper, **rule_scales(scales_of(call, outline), stepper))


def fixed_step_outline(
    call: Call, problem: Problem, method: Method, times: list[float]
) -> Simulation:
    """An outline read at `times`, with a step so short that its bias need not be measured."""
    outline = as_given(call, problem, method)
    if needs_scales(call):
        scales, euler = scales_of(call, outline), method.needs_euler
        default = default_stepper(problem, scales, problem.model.T, needs_euler=euler)
        outline = with_stepper(call, outline, default)
    if not problem.model.averaged:
        return replace(outline, readout=AtTimes(problem, times))
    # A window of four memories leaves a bias of 0.2% in a linear model. The lead-in is as long,
    # and also serves as the burn-in from the pool to the present parameters.
    law, step = problem.found.equilibrium, outline.stepper.step
    memory = max(law.memory, law.ringing / 1.5)
    block = problem.timeline.whole(step * max(1, round(memory / 2 / step)))
    return replace(_from_pool(outline), readout=WindowedAverage(block, 8, 24, [8]))


def refinable_outline(
    call: Call, problem: Problem, method: Method, window: float | None
) -> Simulation:
    """An outline of a long run whose step will be refined.

    The bias is measured against a step twice as long, so even that one must converge.
    """
    outline, period = as_given(call, problem, method), problem.timeline.period
    scales, euler = scales_of(call, outline), method.needs_euler
    step = 1 / max(2 * scales["typical"], scales["fastest"])
    step /= max(1.5, step_divisor(problem, needs_euler=euler))
    step = min(step, problem.found.equilibrium.memory / 8, (window or math.inf) / 4)
    step = period / (2 * math.ceil(period / step / 2)) if period else round_step(step)
    lags = problem.found.reduction.lags[1:] if problem.found.reduction and not period else []
    if spacing := lags and common_spacing([0.0, *lags], step):
        step = spacing / (2 * math.ceil(spacing / step / 2 * (1 - ROUNDING)))
    outline = with_stepper(call, outline, scheme(problem, step, needs_euler=euler))
    if (problem.timeline.breaks or lags) and not call.arguments.stepper:
        # A step and its double may become equal once each is rounded to fit between jumps or lags.
        outline = replace(outline, coarsest=2 * outline.stepper.step)
    return _from_pool(outline)


def _from_pool(outline: Simulation) -> Simulation:
    """The outline with paths that start in the stationary law."""
    problem, law = outline.problem, outline.problem.found.equilibrium
    centre = list(law.centre) if outline.estimator and outline.estimator.center else 0.0
    if problem.found.noiseless and law.conserves:
        outline = replace(outline, invariants=invariants_of(problem, law.pool, [problem.theta]))
    return replace(outline, pool=law.pool, centre=centre, memory=law.memory)
