"""The settings of `expectation`, kept from call to call while they still fit the model."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchsens.cache import Cache
from torchsens.driving import tuning
from torchsens.driving.applicability import Method, resolve
from torchsens.driving.call import Job
from torchsens.long_time.long_run import TIMED, from_pool, mixing_of, with_long_strength
from torchsens.pilots.survey import default_stepper
from torchsens.problem.audit import audit
from torchsens.problem.problem import Problem, Visit
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.checkpoint import Ledger
from torchsens.sampling.simulation import Design, Meter
from torchsens.sampling.team import Team

_STALE = 0.3  # the relative change of the drift, the noise or the start that calls for new pilots
_LINGERS = 0.08  # the rise in the correlation across two memories that does


@dataclass
class Plan:
    """What the pilots chose, and the means to tell when the model has left it behind."""

    design: Design
    visits: list[Visit]
    marks: list[Tensor] = field(default_factory=list)
    correlation: Tensor | None = None  # that the first call's paths showed
    stale: bool = False

    def fits(self, signs: Tensor) -> bool:
        """Whether the paths of a call forget, and have settled, as they did when it was made.

        `signs` is (2, 2, k): the mean and the standard error, of the correlation and the trend.
        """
        (correlation, trend), errors = signs
        if self.correlation is None:
            self.correlation = correlation.abs() + 2 * errors[0]
        lingers = correlation - 4 * errors[0] > self.correlation + _LINGERS
        return not (lingers | (trend.abs() > 5 * errors[1] + 0.02)).any()


_PLANS: Cache[list[Plan]] = Cache(64)


def plan_for(job: Job, method: Method, T: float, *, afresh: bool = False) -> tuple[Plan, bool]:
    """The plan, and whether it is new. Pilots run from a fixed seed, so it is the model's alone."""
    problem, options, team = job.problem, job.options, job.team
    stepper = options.stepper and (type(options.stepper), options.stepper.step)
    key = problem.key, problem.x0.shape, job.wrt.places, job.wrt.start, T, method, stepper
    kept = _PLANS.get((*key, options.estimator, options.backend, team.size), list)
    outdated = afresh or not kept or kept[0].stale or _has_moved(problem, kept[0])
    if new := any(team.gather(outdated)):
        plan = Plan(_piloted(job, method, T, team), problem.visits)
        plan.marks, kept[:] = _marks(problem, plan.visits), [plan]
    elif kept[0].design.problem.amended:
        audit(problem, kept[0].visits)
    else:
        problem.visits, problem.visited = kept[0].visits, kept[0].design.problem.visited
    return kept[0], new


def design_of(job: Job, plan: Plan) -> Design:
    """The plan's settings, for this call's model."""
    stepper = job.options.stepper or plan.design.stepper
    return replace(plan.design, problem=job.problem, stepper=stepper, meter=job.run.meter)


def _marks(problem: Problem, visits: list[Visit]) -> list[Tensor]:
    """Each is (samples, columns). A slow coordinate counts as much as a fast one."""
    if not problem.timed and visits:
        visits = [Visit(0.0, torch.cat([x for _, x in visits]))]
    visits = visits or [Visit(0.0, problem.trial)]
    marks = [
        torch.cat([part(problem.theta, problem.zero + t, x) for t, x in visits]).nan_to_num()
        for part in (problem.f, problem.g)
    ]
    size = problem.starts.square().mean().sqrt() + visits[-1].x.std(correction=0)
    return [*(mark.movedim(1, -1).flatten(0, -2) for mark in marks), size.reshape(1, 1)]


def _has_moved(problem: Problem, plan: Plan) -> bool:
    pairs = zip(_marks(problem, plan.visits), plan.marks)
    return any(((now - then).norm(dim=0) > _STALE * then.norm(dim=0)).any() for now, then in pairs)


def _piloted(job: Job, method: Method, T: float, team: Team) -> Design:
    run, job.run = job.run, job.new_run(team, Ledger({}, seed=0))
    try:
        return replace((_long_time if math.isinf(T) else _finite)(job, method), meter=Meter())
    finally:
        job.run = run


def _finite(job: Job, method: Method) -> Design:
    problem, wrt = job.problem, job.wrt
    method = tuning.audited(job, problem, wrt, method)
    outline = tuning.outline(job, problem, method, [problem.timeline.T])
    design, scales = tuning.finite_design(job, outline, method)
    return tuning.tuned(job, design, wrt, scales) if tuning.wants_strength(design) else design


def _long_time(job: Job, method: Method) -> Design:
    problem, wrt, options = job.problem, job.wrt, job.options
    if problem.timed:
        raise ValueError(f"no long-time average: {TIMED}")
    mixing = mixing_of(job, tuning.outline(job, problem, method, [1.0]))
    if mixing["trouble"]:
        raise ValueError(f"no long-time average: {mixing['trouble']}")
    method = resolve(problem, wrt, options.estimator, options.stepper, averaged=True)
    design = tuning.outline(job, problem, method, [1.0])
    scales = tuning.stiffened(mixing["scales"], design)
    stepper = options.stepper or default_stepper(
        problem, scales, math.inf, needs_euler=method.needs_euler
    )
    design = with_long_strength(job, from_pool(design, mixing, stepper), wrt, mixing)
    # A window of four memories leaves a bias of 0.2% in a linear model. The lead is as long, and
    # is also what settles the pool to the present parameters.
    block = stepper.step * max(1, round(mixing["memory"] / 2 / stepper.step))
    return replace(design, readout=WindowedAverage(block, 8, 24, [8]))
