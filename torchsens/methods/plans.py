"""The settings of `expectation`, kept from call to call while the model is much the same."""

import math
from dataclasses import replace
from typing import Any

import torch

from torchsens.cache import Cache
from torchsens.methods import setup
from torchsens.methods.applicability import Method
from torchsens.methods.job import Job
from torchsens.methods.long_run import TIMED, from_pool, mixing_of, with_long_strength
from torchsens.pilots.survey import default_stepper
from torchsens.problem.problem import Problem, wiggle
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.checkpoint import Ledger
from torchsens.sampling.design import Design
from torchsens.sampling.run import Run
from torchsens.sampling.team import Team

_STALE = 0.3  # the relative change of the drift, the noise or the start that calls for new pilots
_PLANS: Cache[dict[str, Any]] = Cache(64)


def design_for(job: Job, method: Method, T: float, *, afresh: bool = False) -> Design:
    """Pilots run on the leading rank, from a fixed seed: a plan depends on the model alone."""
    problem, options, run = job.problem, job.options, job.run

    def build(team: Team, decisions: dict[str, Any]) -> Design:
        ledger = Ledger({}, seed=0)
        ledger.decisions = decisions
        job.run = Run(team, ledger, None, None)
        try:
            return replace(_design(job, method, T), meter=run.meter)
        finally:
            job.run = run

    def decisions() -> dict[str, Any]:
        stepper = options.stepper and (type(options.stepper), options.stepper.step)
        key = problem.key, problem.x0.shape, job.wrt.places, job.wrt.start, T, method, stepper
        plan = _PLANS.get((*key, options.backend), dict)
        if afresh or not plan or _has_moved(problem, plan):
            made: dict[str, Any] = {}
            pool = build(Team(None), made).pool
            probes = problem.trial + (1 + problem.trial.abs()) * 0.5 * wiggle(problem.trial).abs()
            probes = probes if pool is None else pool[:64]
            plan.update(decisions=made, probes=probes, marks=_marks(problem, probes))
        return plan["decisions"]

    return build(job.team, job.team.from_leader(decisions))


def _marks(problem: Problem, probes: torch.Tensor) -> list[torch.Tensor]:
    fields = [
        part(problem.theta, problem.zero, probes).nan_to_num() for part in (problem.f, problem.g)
    ]
    return [*fields, problem.starts.square().mean().sqrt() + probes.std()]


def _has_moved(problem: Problem, plan: dict[str, Any]) -> bool:
    pairs = zip(_marks(problem, plan["probes"]), plan["marks"])
    return any((now - then).norm() > _STALE * then.norm() for now, then in pairs)


def _design(job: Job, method: Method, T: float) -> Design:
    problem, wrt = job.problem, job.wrt
    if math.inf > T:
        design, rate = setup.finite_design(job, setup.outline(job, problem, method, [T]), method)
        if not setup.wants_strength(design):
            return design
        return setup.tuned(job, design, wrt, rate)
    if problem.timed:
        raise ValueError(f"no long-time average: {TIMED}")
    design = setup.outline(job, problem, method, [1.0])
    mixing = mixing_of(job, design)
    if mixing["trouble"]:
        raise ValueError(f"no long-time average: {mixing['trouble']}")
    scales = setup.stiffened(mixing["scales"], design)
    stepper = job.options.stepper or default_stepper(
        problem, scales, T, needs_euler=method.needs_euler
    )
    design = with_long_strength(job, from_pool(design, mixing, stepper), wrt, mixing)
    # A window of four memories leaves a bias of 0.2% in a linear model. The lead is as long, and
    # is also what settles the pool to the present parameters.
    block = stepper.step * max(1, round(mixing["memory"] / 2 / stepper.step))
    return replace(design, readout=WindowedAverage(block, 8, 24, [8]))
