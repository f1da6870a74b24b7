"""Choose the estimator. Every call does so here, among the same candidates.

For a given number of paths, pilots pick one. For the `tol` of a long run, the candidates race.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.model import NOTHING, Problem, Visit
from torchsens.sampling.call.applicability import Method
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import gradient_of, worst
from torchsens.warmup import tuning
from torchsens.warmup.bumps.ladder import BumpLadder, chooses_bumps, first_rungs
from torchsens.warmup.discovery import with_pilot_findings
from torchsens.warmup.outline import fixed_step_outline, needs_scales, refinable_outline, scales_of
from torchsens.warmup.pilot_budget import PilotBudget
from torchsens.warmup.pilots import spring_strength
from torchsens.warmup.pilots.growth import STABLE_GROWTH
from torchsens.warmup.plan import Plan, stored_plan
from torchsens.warmup.tuning import (
    grows_rarely,
    growth_of,
    pilot_tally,
    slipping,
    tuned,
    wants_strength,
)

_CHAOTIC = 100  # a magnification of errors, past which one path's slope is of no use
_EARLY = 0.25  # of T, by which a coordinate has left its starting value behind
# Of errors over a path: where one quick trial may settle it, and where a bare tangent is not tried.
_MILD_GROWTH, _HOPELESS_GROWTH = STABLE_GROWTH**4, STABLE_GROWTH**8
# Kurtoses. Past the last, a pilot sees little of the tails.
_NORMAL_TAILS, _LIGHT_TAILS, _HEAVY_TAILS = 6, 30, 50
# Differences have a bias, so they must lower the variance by this factor: at a finite T, and in a
# long run, where the pilot of their bias has few paths for its noise.
_MARGIN, _LONG_MARGIN = 2, 8
_SOLVERS_DIVERGE = "under chaos, two solvers of an ODE soon part"
_SLOPE_EXPLODES = (
    "the model is chaotic and has no noise, so its slope at T is that of single paths, and grows "
    "exponentially; use `stationary` for its statistics, or a distribution for x0"
)

Planner = Callable[[], Plan | None]


class Candidate(NamedTuple):
    """An estimator that may enter a long run's race."""

    plan: Planner  # None if its pilots find that it does not suit
    seconds: float = 0.0  # the estimated time to enter, or 0 if that is short
    differences: bool = False


def plan_for(call: Call, times: list[float], paths: int) -> Plan:
    """The best plan for so many paths, read at `times`, or in the long run if T is infinite."""
    problem = with_pilot_findings(call, call.problem)
    if trouble := problem.found.equilibrium.trouble:
        raise ValueError(f"no long-time average: {trouble}")
    if caveat := problem.found.equilibrium.caveat:
        warn(caveat)
    outline = fixed_step_outline(call, problem, call.method_for(problem), times)
    return stored_plan(call, "plan", outline, partial(_best_plan, call, outline, paths))


def _best_plan(call: Call, outline: Simulation, paths: int) -> Plan:
    problem = outline.problem
    if chooses_bumps(outline):
        return _by_differences(call, outline, paths)[0]
    best = Plan(derivative(call, outline), paths)
    noiseless = problem.found.noiseless and call.policy.compares and outline.estimator
    random_starts = problem.model.law is not None and _may_difference(call, outline)
    if noiseless and (needs_scales(call) or random_starts) and _is_chaotic(call, outline):
        if random_starts:  # the mean over a law of starts is smooth, though no single path is
            return _by_differences(call, outline, paths)[0]
        return replace(best, unverifiable=_SOLVERS_DIVERGE, complaint=_SLOPE_EXPLODES)
    if problem.repeats and not outline.estimator and not outline.memory and needs_scales(call):
        # A value with no noise and no gradient: under chaos no other solver could confirm it.
        return replace(best, unverifiable=_SOLVERS_DIVERGE if _is_chaotic(call, outline) else "")
    return _or_differences(call, outline, best) if _may_difference(call, outline) else best


def _is_chaotic(call: Call, outline: Simulation) -> bool:
    """Whether errors grow far more than the state itself does."""
    return growth_of(call, outline) > _CHAOTIC * _state_growth(outline.problem)


def _state_growth(problem: Problem) -> float:
    """The factor by which the whole state grows, or one coordinate keeps on growing.

    The infected of an outbreak do that. A coordinate that only starts near zero does not count.
    """
    if problem.model.averaged:
        return 1.0
    T, visits = problem.timeline.T, [Visit(0.0, problem.starts), *problem.found.visits]
    sizes = torch.stack([x.double().square().mean(0).sqrt().cpu() for _, x in visits])
    early = sizes[[t <= _EARLY * T for t, _ in visits]].amax(0)
    whole = sizes[-1].norm() / sizes[0].norm()
    return float(
        torch.cat([whole[None], sizes.amax(0) / early]).nan_to_num(1, 1).max().clamp(min=1)
    )


def derivative(call: Call, outline: Simulation) -> Simulation:
    """The best estimator that differentiates the paths, tuned.

    In the long run, errors may grow in rare bursts, as over a barrier, which pairs of nearby paths
    do not show. A bare tangent then looks precise and is wrong, so it serves only in a race, beside
    a spring.
    """
    if outline.memory:
        slips = _may_slip(call, outline) and not _pathwise_if_stable(call, outline)
        return (slips and slipping(call, outline)) or tuned(call, outline)
    may_choose = call.policy.compares and wants_strength(outline)
    stable = may_choose and _pathwise_if_stable(call, outline)
    under_growth = may_choose and call.policy.pathwise_under_growth
    if stable or (under_growth and _pathwise_beats_spring(call, outline)):
        return _as_pathwise(outline)
    return tuned(call, outline)


def candidates(
    call: Call, problem: Problem, window: float | None
) -> tuple[list[Candidate], PilotBudget]:
    """The estimators of a long run, in the order in which they enter the race, and their budget.

    A `window` from the user rules out the spring's rivals.
    """
    method = call.method_for(problem)
    outline, budget = refinable_outline(call, problem, method, window), PilotBudget()
    try_differences = window is None and _may_difference(call, outline)
    if try_differences or chooses_bumps(outline):
        # The value's kernel needs less tracing, and may already show that pilots cost too much.
        budget = PilotBudget.of(replace(outline, estimator=None), NOTHING)
    if try_differences and budget.affords_pilots:
        budget = PilotBudget.of(outline, tuning.probes_for(call, outline) or call.followed)

    def planned(name: str, tune: Callable[[Call, Simulation], Simulation | None]) -> Planner:
        def choose() -> Plan | None:
            simulation = tune(call, outline)
            return Plan(simulation) if simulation else None

        return partial(stored_plan, call, name, outline, choose)

    def differenced(call: Call, _: Simulation) -> Simulation:
        differences = Method(FiniteDifference(), method.smooth, False)
        return refinable_outline(call, problem, differences, window)

    entrants = [Candidate(planned("plan", tuned), budget.entry(), chooses_bumps(outline))]
    # At a fixed point, a look at the settled states can miss a fault that the look at x0 has seen.
    has_tangent = wants_strength(outline) or (method.differentiable and call.method.differentiable)
    if window is None and call.policy.compares and has_tangent:
        entrants.append(Candidate(planned("pathwise", _pathwise_if_stable), budget.entry()))
    if try_differences:
        place = 0 if budget.favours_differences(call.followed) else len(entrants)
        entrants.insert(place, Candidate(planned("differences", differenced), differences=True))
    if _may_slip(call, outline):
        entrants.append(Candidate(planned("slip", slipping), budget.entry(problem.size)))
    return entrants, budget


def _as_pathwise(outline: Simulation) -> Simulation:
    return replace(outline, estimator=Pathwise(), centre=0.0)


def _pathwise_if_stable(call: Call, outline: Simulation) -> Simulation | None:
    """The bare tangent, or None if errors grow, whether on typical paths or on rare ones."""
    stable = growth_of(call, outline) < STABLE_GROWTH and not grows_rarely(call, outline)
    return _as_pathwise(outline) if stable else None


def _pathwise_beats_spring(call: Call, outline: Simulation) -> bool:
    """Whether a bare tangent has less variance than the spring, though errors grow."""
    if grows_rarely(call, outline):
        return False
    problem, growth, stepper = outline.problem, growth_of(call, outline), outline.stepper
    centred = tuning.with_centre(call, outline)
    if stepper.splits and call.arguments.stepper is None:  # the default is stable at twice its step
        stepper = stepper.with_step(2 * stepper.step)

    def score(simulation: Simulation, key: int) -> tuple[float, float]:
        quick, paths = replace(simulation, stepper=stepper), spring_strength.PATHS // 2
        return spring_strength.score(lambda _: pilot_tally(call, quick, key, paths), 0)

    def beats(strength: float, key: int) -> bool:
        bare_variance, bare_kurtosis = score(_as_pathwise(outline), key)
        if growth < 2 * STABLE_GROWTH and bare_kurtosis < _NORMAL_TAILS:
            return True  # a spring has nothing to improve
        spring_variance, spring_kurtosis = score(replace(centred, strength=strength), key)
        # The more errors grow, the more of a bare tangent's variance is in paths too rare to see.
        has_less_variance = bare_variance * growth < spring_variance
        return has_less_variance and bare_kurtosis < max(_LIGHT_TAILS, 2 * spring_kurtosis)

    if growth < _MILD_GROWTH:  # a spring that just outruns the growth is the one to beat
        enough = min(2 * math.log(growth) / problem.model.T, 0.5 / outline.stepper.step)
        if call.run.decide(Key.of(problem, "first look"), partial(beats, enough)):
            return True
    pilot = partial(beats, tuned(call, outline).strength)
    return growth < _HOPELESS_GROWTH and call.run.decide(Key.of(problem, "pathwise"), pilot)


def _may_slip(call: Call, outline: Simulation) -> bool:
    """Whether the slip may be tried. It changes the chain by O(h²), so a named stepper bars it."""
    found, estimator = outline.problem.found, outline.estimator
    allowed = call.arguments.stepper is None and outline.stepper.splits
    allowed &= not found.reduction  # a statistic must be observed at the true times
    fits = outline.memory > 0 and found.invertible and not (found.timed or found.reverse_only)
    return allowed and fits and wants_strength(outline) and bool(estimator and estimator.center)


def _may_difference(call: Call, outline: Simulation) -> bool:
    """Whether finite differences are a rival to the estimator that applies."""
    allowed = call.policy.compares and call.policy.differences
    return allowed and outline.estimator is not None and not chooses_bumps(outline)


def _by_differences(call: Call, outline: Simulation, paths: int) -> tuple[Plan, Tensor]:
    """A plan of differences, with the best bumps for so many paths, and its errors."""
    rungs = first_rungs(call, outline.problem, scales_of(call, outline)["typical"])
    ladder = BumpLadder(call, outline, rungs)
    errors = ladder.choose_depth(paths, -1)
    return Plan(ladder.at(ladder.depth), paths, rungs._replace(depth=ladder.depth)), errors


def _or_differences(call: Call, outline: Simulation, best: Plan) -> Plan:
    """The plan `best`, or one of finite differences if their error is clearly less.

    They win where the noise is weak, has an infinite slope, or misses a chaotic direction.
    """
    additive, long_run, paths = outline.problem.found.additive, outline.memory > 0, best.paths
    light_tailed = additive and best.simulation.estimator == Pathwise()
    # A long run's slope needs a pair of paths for each entry. At a finite T, `paths` may yet grow.
    if light_tailed or (call.followed.size > paths if long_run else not wants_strength(outline)):
        return best

    def pilot(key: int) -> list[Any]:
        try:
            tally = pilot_tally(call, best.simulation, key, 512 if additive or long_run else 8192)
        except DivergenceError:  # a weight overflows where the noise dies away
            return [math.inf] * 2
        by_entry = gradient_of(tally.variance[0].masked_fill(tally.dominated[0], math.inf))
        return [
            worst(tally.kurtosis[0]),
            by_entry.tolist() if long_run else worst(tally.variance[0]),
        ]

    kurtosis, variance = call.run.decide(Key.of(outline.problem, "tails"), pilot)
    if kurtosis < _HEAVY_TAILS and not long_run:
        return best
    plan, errors = _by_differences(call, outline, paths)
    if long_run:  # entry by entry, so that the units of one parameter do not decide for all
        gain = float((errors.new_tensor(variance) / gradient_of(errors) ** 2).nanmedian())
        return plan if gain > _LONG_MARGIN * paths else best
    # Heavy tails hide variance from a pilot, so it is scaled by their kurtosis.
    is_better = _MARGIN * worst(errors) ** 2 * paths < variance * kurtosis / _HEAVY_TAILS
    return plan if is_better else best
