"""Fill in what the user left out of a design: the stepper, the centre and the spring."""

from dataclasses import replace
from typing import Any

import torch

from torchsens.backends.base import Paths
from torchsens.estimators import Spring
from torchsens.methods.applicability import Method
from torchsens.methods.job import Job
from torchsens.pilots import spring
from torchsens.pilots.survey import Scales, default_stepper, roam, rule_scales
from torchsens.problem.inputs import Wrt
from torchsens.problem.problem import Problem
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.derivatives import group_for, sampler_for
from torchsens.sampling.design import Design
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import round_up
from torchsens.sampling.sampler import BLOCK, Sampler
from torchsens.steppers import AdaptiveEuler, Euler, Stepper

FIRST_ROUND = 1024  # paths, in a run by `tol`


def outline(job: Job, problem: Problem, method: Method, times: list[float]) -> Design:
    """The design as far as the user has given it."""
    stepper = job.options.stepper or Euler(times[-1])
    strength = getattr(method.estimator, "strength", 0.0)
    design = Design(problem, stepper, AtTimes(problem, times), job.options.backend, job.run.meter)
    design = replace(design, estimator=method.estimator, smooth=method.smooth)
    if (
        strength != "auto"
        and job.options.stepper
        and not stepper.splits
        and strength * stepper.step >= 2
    ):
        raise ValueError(
            f"a spring of strength {strength} is unstable with {stepper}: keep strength × step "
            "well below 1"
        )
    return design if strength == "auto" else replace(design, strength=strength)


def wants_strength(design: Design) -> bool:
    return isinstance(design.estimator, Spring) and design.estimator.strength == "auto"


def scales_of(job: Job, design: Design, T: float, name: str = "") -> Scales:
    return job.run.decide(f"{name}scales", lambda key: roam(design, T, key)[0])


def with_stepper(design: Design, stepper: Stepper, scales: Scales) -> Design:
    return replace(design, stepper=stepper, **rule_scales(scales, stepper))


def stiffened(scales: Scales, design: Design) -> Scales:
    """A given spring is one more rate that the step has to keep stable."""
    return scales | {"fastest": max(scales["fastest"], design.strength)}


def finite_design(job: Job, design: Design, method: Method, name: str = "") -> tuple[Design, float]:
    """The design with its stepper, and the model's typical rate if a pilot had to find it."""
    stepper, T = job.options.stepper, sum(design.readout.legs[-1])
    default_rule = isinstance(stepper, AdaptiveEuler) and not stepper.rule
    if stepper and not default_rule and not wants_strength(design):
        return design, 0.0
    scales = stiffened(scales_of(job, design, T, name), design)
    stepper = stepper or default_stepper(design.problem, scales, T, needs_euler=method.needs_euler)
    return with_stepper(design, stepper, scales), scales["typical"]


def with_centre(job: Job, design: Design, wrt: Wrt, name: str = "") -> Design:
    """The centre comes from paths of its own, so it adds no bias."""
    if not (design.estimator and design.estimator.center):
        return design

    def pilot(key: int) -> Any:
        sampler = sampler_for(design, wrt, job.options.mode, group_for(FIRST_ROUND))
        size = min(BLOCK, sampler.batch())
        means = [sampler.mean_value(Paths(key, first, size)) for first in range(0, BLOCK, size)]
        return torch.stack(means).mean(0).tolist()

    return replace(design, centre=job.run.decide(f"{name}centre", pilot))


def with_strength(
    job: Job, design: Design, wrt: Wrt, rate: float, name: str, premium: float = spring.PREMIUM
) -> Design:
    if not wants_strength(design):
        return design

    def pilot(key: int) -> float:
        def measure(strength: float) -> Tally:
            return pilot_tally(job, replace(design, strength=strength), wrt, key)

        ceiling = (2.0 if design.stepper.splits else 0.5) / design.stepper.step
        return spring.choose_strength(measure, 2 * rate, ceiling, premium)

    return replace(design, strength=job.run.decide(f"{name}strength", pilot))


def tuned(job: Job, design: Design, wrt: Wrt, rate: float, name: str = "") -> Design:
    return with_strength(job, with_centre(job, design, wrt, name), wrt, rate, name)


def pilot_tally(job: Job, design: Design, wrt: Wrt, key: int) -> Tally:
    sampler = sampler_for(design, wrt, job.options.mode, group_for(spring.PATHS))
    size = min(spring.PATHS, sampler.batch())
    return sum((sampler.draw(Paths(key, n, size)) for n in range(0, spring.PATHS, size)), Tally())


def sampler_of(job: Job, design: Design, wrt: Wrt, paths: int) -> Sampler:
    # A checkpoint's groups must stay the size they were, whatever `paths` is when it is extended.
    group = job.run.ledger.decisions.setdefault("group", group_for(paths))
    return sampler_for(design, wrt, job.options.mode, group)


def describe(sampler: Sampler) -> dict[str, Any]:
    """The settings that were chosen, as plain data."""
    design = sampler.design
    estimator = design.estimator
    if isinstance(estimator, Spring):
        estimator = replace(estimator, strength=design.strength)
    settings: dict[str, Any] = {"estimator": repr(estimator)} if estimator else {}
    settings |= {"spring": design.strength} if isinstance(estimator, Spring) else {}
    return settings | {
        "stepper": repr(design.stepper),
        "step": design.stepper.step,
        "mode": sampler.mode,
    }


def next_round(paths: int, factor: float) -> int:
    """Grow by about `factor`, but gradually: the variance is measured again each round."""
    return round_up(paths * min(8.0, max(1.03, 1.01 * factor)))
