"""Fill in what the user left out of a simulation: the stepper, the centre and the spring."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchsens.driving.applicability import Method
from torchsens.driving.call import Call
from torchsens.driving.rounds import FIRST_ROUND
from torchsens.estimators import FiniteDifference, Pathwise, Spring
from torchsens.pilots import scout as scouting
from torchsens.pilots import strengths
from torchsens.pilots.growth import STABLE_GROWTH, growth
from torchsens.pilots.survey import default_stepper, roam, rule_scales
from torchsens.problem.findings import Scales
from torchsens.problem.inputs import NOTHING, Wrt
from torchsens.problem.problem import Problem
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.derivatives import group_for, sampler_for
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Euler, Exponential, Iteration, Stepper


def outline(call: Call, problem: Problem, method: Method, times: list[float]) -> Simulation:
    """The simulation as far as the user has given it."""
    stepper = call.arguments.stepper or Euler(times[-1])
    strength = getattr(method.estimator, "strength", 0.0)
    simulation = Simulation(problem, stepper, AtTimes(problem, times), call.backend, call.run.meter)
    simulation = replace(simulation, estimator=method.estimator, smooth=method.smooth)
    if (
        strength != "auto"
        and call.arguments.stepper
        and not _shares(stepper)
        and strength * stepper.step >= 2
    ):
        raise ValueError(
            f"a spring of strength {strength} is unstable with {stepper}: keep strength × step "
            "well below 1"
        )
    return simulation if strength == "auto" else replace(simulation, strength=strength)


def _shares(stepper: Stepper) -> bool:
    """Whether its spring takes a share of the tangent, and so is stable at any strength."""
    return stepper.splits or isinstance(stepper, Exponential | Iteration)


def wants_strength(simulation: Simulation) -> bool:
    return isinstance(simulation.estimator, Spring) and simulation.estimator.strength == "auto"


def scales_of(call: Call, simulation: Simulation, T: float) -> Scales:
    return call.run.decide(
        Key.of(simulation.problem, "scales"), lambda key: roam(simulation, T, key)[0]
    )


def with_stepper(simulation: Simulation, stepper: Stepper, scales: Scales) -> Simulation:
    return replace(simulation, stepper=stepper, **rule_scales(scales, stepper))


def stiffened(scales: Scales, simulation: Simulation) -> Scales:
    """A given spring is one more rate that the step has to keep stable."""
    return scales | {"fastest": max(scales["fastest"], simulation.strength)}


def with_finite_stepper(
    call: Call, simulation: Simulation, method: Method
) -> tuple[Simulation, Scales | None]:
    """The simulation with its stepper, and the model's scales if a pilot had to find them."""
    stepper, T = call.arguments.stepper, sum(simulation.readout.legs[-1])
    default_rule = isinstance(stepper, AdaptiveEuler) and not stepper.rule
    piloted = wants_strength(simulation) or simulation.estimator == FiniteDifference()
    if stepper and not default_rule and not piloted:
        return simulation, None
    scales = stiffened(scales_of(call, simulation, T), simulation)
    stepper = stepper or careful(
        call, default_stepper(simulation.problem, scales, T, needs_euler=method.needs_euler)
    )
    return with_stepper(simulation, stepper, scales), scales


def careful(call: Call, default: Stepper) -> Stepper:
    return default.with_step(default.step / call.policy.shortening)


def with_centre(call: Call, simulation: Simulation, wrt: Wrt) -> Simulation:
    """The centre comes from paths of its own, so it adds no bias."""
    if not (simulation.estimator and simulation.estimator.center):
        return simulation

    problem, paths = simulation.problem, simulation.problem.pilot_paths(scouting.CENTRE_PATHS)

    def pilot(key: int) -> Any:
        at_end = simulation.readout.rows == 1 and problem.model.level is None
        if at_end and problem.found.ends is not None and len(problem.found.ends) == paths:
            values = problem.observe(problem.theta, problem.found.ends.to(problem.zero.device))
            if values.isfinite().all():
                simulation.meter.add(paths * simulation.steps)  # they have served as a pilot
                return values.double().mean(0, keepdim=True).tolist()
        sampler = sampler_for(simulation, wrt, call.arguments.mode, group_for(FIRST_ROUND))
        if sampler.backend == "torch":  # where derivatives cost more than a second trace does
            sampler = Sampler(replace(simulation, estimator=None), NOTHING)
        means = list(map(sampler.mean_value, sampler.batches(key, paths)))
        return torch.stack(means).mean(0).tolist()

    return replace(simulation, centre=call.run.decide(Key.of(simulation.problem, "centre"), pilot))


def with_strength(
    call: Call,
    simulation: Simulation,
    wrt: Wrt,
    rate: float,
    premium: float = strengths.PREMIUM,
) -> Simulation:
    if not wants_strength(simulation):
        return simulation

    def pilot(key: int) -> float:
        def measure(strength: float) -> Tally:
            return pilot_tally(call, replace(simulation, strength=strength), wrt, key)

        ceiling = (
            8.0 if simulation.problem.dt else 2.0 if _shares(simulation.stepper) else 0.5
        ) / simulation.stepper.step
        return strengths.choose_strength(measure, 2 * rate, ceiling, premium)

    return replace(
        simulation, strength=call.run.decide(Key.of(simulation.problem, "strength"), pilot)
    )


def magnification(call: Call, simulation: Simulation, scales: Scales) -> float:
    pilot = partial(growth, simulation, scales, simulation.problem.timeline.T)
    return call.run.decide(Key.of(simulation.problem, "growth"), pilot)


def tuned(call: Call, simulation: Simulation, wrt: Wrt, scales: Scales | None) -> Simulation:
    """With its centre and its spring; or with no weight at all, if that is ours to find better."""
    if scales is None or not wants_strength(simulation):
        return with_centre(call, simulation, wrt)
    problem, run, pathwise = simulation.problem, call.run, replace(simulation, estimator=Pathwise())
    free = call.policy.compares
    grown = magnification(call, simulation, scales) if free else math.inf
    if grown < STABLE_GROWTH:
        return pathwise
    centred, stepper = with_centre(call, simulation, wrt), simulation.stepper
    if stepper.splits and call.arguments.stepper is None:  # ours is stable at twice its length
        stepper = stepper.with_step(2 * stepper.step)

    def beats(strength: float, key: int) -> bool:
        def score(own: Simulation) -> tuple[float, float]:
            quick = replace(own, stepper=stepper, strength=strength * (own is centred))
            return strengths.score(
                lambda _: pilot_tally(call, quick, wrt, key, strengths.PATHS // 2), 0
            )

        plain, tails = score(pathwise)
        if (
            grown < 2 * STABLE_GROWTH and tails < 6
        ):  # nearly normal, which leaves a spring nothing to mend
            return True
        least, usual = score(centred)
        # The more errors grow, the more of a bare tangent's variance is in paths too rare to see.
        return plain * grown < least and tails < max(30, 2 * usual)

    free &= call.policy.pathwise_under_growth
    if (
        free and grown < STABLE_GROWTH**4
    ):  # a spring that just outruns the growth is the one to beat
        enough = min(2 * math.log(grown) / problem.timeline.T, 0.5 / simulation.stepper.step)
        if run.decide(Key.of(problem, "first look"), partial(beats, enough)):
            return pathwise
    weighted = with_strength(call, centred, wrt, scales["typical"])
    hopeful = free and grown < STABLE_GROWTH**8
    if hopeful and run.decide(Key.of(problem, "pathwise"), partial(beats, weighted.strength)):
        return pathwise
    return weighted


def pilot_tally(
    call: Call, simulation: Simulation, wrt: Wrt, key: int, paths: int = strengths.PATHS
) -> Tally:
    paths = simulation.problem.pilot_paths(paths)
    tally = sampler_for(simulation, wrt, call.arguments.mode, group_for(paths)).tally(key, paths)
    return (
        tally.row(simulation.readout.rows - 1) if isinstance(simulation.readout, AtTimes) else tally
    )
