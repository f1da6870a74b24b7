"""Fill in what the user left out of a design: the stepper, the centre and the spring."""

from dataclasses import replace
from typing import Any

import torch

from torchsens.backends.base import Paths
from torchsens.driving.applicability import Method, resolve
from torchsens.driving.call import Job
from torchsens.estimators import Pathwise, Spring
from torchsens.pilots import spring
from torchsens.pilots.growth import growth
from torchsens.pilots.scout import scout
from torchsens.pilots.survey import Scales, default_stepper, roam, rule_scales
from torchsens.problem.audit import audit
from torchsens.problem.inputs import Wrt
from torchsens.problem.problem import Problem, Visit
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.derivatives import group_for, sampler_for
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import round_up
from torchsens.sampling.sampler import BLOCK, Sampler
from torchsens.sampling.simulation import Design
from torchsens.steppers import AdaptiveEuler, Euler, Stepper

FIRST_ROUND = 1024  # paths, in a run by `tol`
_TAME = 3.0  # a model that magnifies errors less than this has nothing for a spring to damp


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
    name += "amended " * design.problem.amended
    return job.run.decide(f"{name}scales", lambda key: roam(design, T, key)[0])


def with_stepper(design: Design, stepper: Stepper, scales: Scales) -> Design:
    return replace(design, stepper=stepper, **rule_scales(scales, stepper))


def stiffened(scales: Scales, design: Design) -> Scales:
    """A given spring is one more rate that the step has to keep stable."""
    return scales | {"fastest": max(scales["fastest"], design.strength)}


def audited(job: Job, problem: Problem, wrt: Wrt, method: Method, name: str = "") -> Method:
    """Check the model along some paths to T, and say again which estimator applies there."""
    times = [problem.timeline.T]
    plain = replace(outline(job, problem, method, times), estimator=None)
    design = finite_design(job, plain, method, name)[0]
    visits = job.run.lead("checks", lambda: scout(design))
    audit(problem, [Visit(t, x.to(problem.device)) for t, x in visits])
    return resolve(problem, wrt, job.options.estimator, job.options.stepper)


def finite_design(
    job: Job, design: Design, method: Method, name: str = ""
) -> tuple[Design, Scales | None]:
    """The design with its stepper, and the model's scales if a pilot had to find them."""
    stepper, T = job.options.stepper, sum(design.readout.legs[-1])
    default_rule = isinstance(stepper, AdaptiveEuler) and not stepper.rule
    if stepper and not default_rule and not wants_strength(design):
        return design, None
    scales = stiffened(scales_of(job, design, T, name), design)
    stepper = stepper or default_stepper(design.problem, scales, T, needs_euler=method.needs_euler)
    return with_stepper(design, stepper, scales), scales


def with_centre(job: Job, design: Design, wrt: Wrt, name: str = "") -> Design:
    """The centre comes from paths of its own, so it adds no bias."""
    if not (design.estimator and design.estimator.center):
        return design

    def pilot(key: int) -> Any:
        sampler = sampler_for(design, wrt, job.options.mode, group_for(FIRST_ROUND))
        paths = design.problem.few(BLOCK)
        size = min(paths, sampler.batch())
        means = [sampler.mean_value(Paths(key, first, size)) for first in range(0, paths, size)]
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


def tuned(job: Job, design: Design, wrt: Wrt, scales: Scales | None, name: str = "") -> Design:
    """With its centre and its spring; or with no weight at all, if that is ours to find better."""
    pathwise = replace(design, estimator=Pathwise())
    free = wants_strength(design) and job.options.estimator is None and job.call != "zero_noise"
    free &= "strength" not in job.run.ledger.decisions or "growth" in job.run.ledger.decisions
    if free and scales and job.run.decide("growth", lambda k: growth(design, scales, k)) < _TAME:
        return pathwise
    design = with_centre(job, design, wrt, name)
    design = with_strength(job, design, wrt, scales["typical"], name) if scales else design

    def pilot(key: int) -> bool:
        (plain, tails), (weighted, usual) = (
            spring.score(lambda s: pilot_tally(job, replace(design, strength=s), wrt, key), own)
            for own in (0.0, design.strength)
        )
        return plain < weighted and tails < max(30, 2 * usual)

    return pathwise if free and job.run.decide("pathwise", pilot) else design


def pilot_tally(job: Job, design: Design, wrt: Wrt, key: int) -> Tally:
    paths = design.problem.few(spring.PATHS)
    sampler = sampler_for(design, wrt, job.options.mode, group_for(paths))
    size = min(paths, sampler.batch())
    tally = sum((sampler.draw(Paths(key, n, size)) for n in range(0, paths, size)), Tally())
    return tally.row(design.readout.rows - 1) if isinstance(design.readout, AtTimes) else tally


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
    settings |= {"spring": design.strength} if isinstance(estimator, Spring | Pathwise) else {}
    return settings | {
        "stepper": repr(design.stepper),
        "step": design.stepper.step,
        "mode": sampler.mode,
    }


def next_round(paths: int, factor: float) -> int:
    """Grow by about `factor`, but gradually: the variance is measured again each round."""
    return round_up(paths * min(8.0, max(1.03, 1.01 * factor)))
