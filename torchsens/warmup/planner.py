"""Choose the estimator. Every call does so here, among the same candidates.

For a given number of paths, pilots pick one. For the `tol` of a long run, the candidates race.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.model import NOTHING, Problem
from torchsens.sampling.call.applicability import Method
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import gradient_of, worst
from torchsens.warmup import tuning
from torchsens.warmup.bumps.ladder import BumpLadder, chooses_bumps, first_rungs
from torchsens.warmup.discovery import surveyed
from torchsens.warmup.outline import at_one_step, needs_scales, scales_of, to_refine
from torchsens.warmup.pilot_budget import Budget
from torchsens.warmup.pilots import spring_strength as strengths
from torchsens.warmup.pilots.growth import STABLE_GROWTH
from torchsens.warmup.plan import Plan
from torchsens.warmup.tuning import (
    grows_rarely,
    growth_of,
    pilot_tally,
    slipping,
    tuned,
    wants_strength,
)

_CHAOTIC = 100  # a magnification of errors, past which one path's slope is of no use
_NORMAL, _LIGHT, _HEAVY = 6, 30, 50  # kurtoses. Past the last, a pilot sees little of the tails.
# Differences have a bias, so they must lower the variance by this factor: at a finite T, and in a
# long run, where the pilot of their bias has few paths for its noise.
_MARGIN, _LONG_MARGIN = 2, 8
_SOLVERS_PART = "under chaos, two solvers of an ODE soon part"


class Candidate(NamedTuple):
    tune: Callable[[], Simulation | None]  # None if its pilots find that it does not suit
    seconds: float = 0.0  # that it is reckoned to take to enter, where that is long
    differences: bool = False


def plan_for(call: Call, times: list[float], paths: int) -> Plan:
    """The best for so many paths, read at `times`, or in the long run if that is infinite."""
    problem = surveyed(call, call.problem)
    if trouble := problem.found.equilibrium.trouble:
        raise ValueError(f"no long-time average: {trouble}")
    if caveat := problem.found.equilibrium.caveat:
        warn(caveat)
    outline = at_one_step(call, problem, call.method_for(problem), times)
    if chooses_bumps(outline):
        return _by_differences(call, outline, paths)[0]
    best = Plan(derivative(call, outline), paths)
    lone = problem.found.silent and call.policy.compares and outline.estimator
    drawn = problem.model.law is not None and _may_difference(call, outline)
    if lone and (needs_scales(call) or drawn) and _is_chaotic(call, outline):
        if drawn:  # the mean over a law of starts is smooth, though no single path is
            return _by_differences(call, outline, paths)[0]
        warn(
            "the model is chaotic and has no noise, so its slope at T is that of single paths, "
            "and grows exponentially; use `stationary` for its statistics, or a distribution for x0"
        )
        return replace(best, unverifiable=_SOLVERS_PART)
    if problem.repeats and not outline.estimator and not outline.memory and needs_scales(call):
        return replace(best, unverifiable=_SOLVERS_PART * _is_chaotic(call, outline))
    return _or_differences(call, outline, best) if _may_difference(call, outline) else best


def _is_chaotic(call: Call, outline: Simulation) -> bool:
    """Errors that only grow with the state itself are no chaos."""
    starts, ends = outline.problem.starts, outline.problem.found.ends
    sizes = [float(x.double().square().mean().sqrt()) for x in (starts, ends) if x is not None]
    swelling = max(1.0, sizes[-1] / sizes[0]) if sizes[0] else 1.0
    return growth_of(call, outline) > _CHAOTIC * swelling


def derivative(call: Call, outline: Simulation) -> Simulation:
    """The best estimator that differentiates the paths, tuned.

    In the long run, errors may grow in rare bursts, as over a barrier, which twins do not show. A
    bare tangent then looks precise and is wrong, so it serves only in a race, beside a spring.
    """
    if outline.memory:
        slips = _may_slip(call, outline) and not _pathwise(call, outline)
        return (slips and slipping(call, outline)) or tuned(call, outline)
    free = call.policy.compares and wants_strength(outline)
    stable = free and _pathwise(call, outline)
    if stable or (free and call.policy.pathwise_under_growth and _outdoes(call, outline)):
        return _bare(outline)
    return tuned(call, outline)


def candidates(
    call: Call, problem: Problem, window: float | None
) -> tuple[list[Candidate], Budget]:
    """In the order in which they enter the race. A named window bars the spring's rivals."""
    method = call.method_for(problem)
    outline, budget = to_refine(call, problem, method, window), Budget()
    bumps = window is None and _may_difference(call, outline)
    if bumps or chooses_bumps(outline):  # the value's kernel may settle it, with less tracing
        budget = Budget.of(replace(outline, estimator=None), NOTHING)
    if bumps and budget.affords_pilots:
        budget = Budget.of(outline, tuning.probes_for(call, outline) or call.followed)
    found = [Candidate(partial(tuned, call, outline), budget.entry(), chooses_bumps(outline))]
    # At a fixed point, the second look at a model can miss a fault that the first has seen.
    has_tangent = wants_strength(outline) or (method.differentiable and call.method.differentiable)
    if window is None and call.policy.compares and has_tangent:
        found.append(Candidate(partial(_pathwise, call, outline), budget.entry()))
    if bumps:
        differences = Method(FiniteDifference(), method.smooth, False)
        candidate = Candidate(
            partial(to_refine, call, problem, differences, window), differences=True
        )
        found.insert(0 if budget.favours_differences(call.followed) else len(found), candidate)
    if _may_slip(call, outline):
        found.append(Candidate(partial(slipping, call, outline), budget.entry(problem.size)))
    return found, budget


def _bare(outline: Simulation) -> Simulation:
    return replace(outline, estimator=Pathwise(), centre=0.0)


def _pathwise(call: Call, outline: Simulation) -> Simulation | None:
    stable = growth_of(call, outline) < STABLE_GROWTH and not grows_rarely(call, outline)
    return _bare(outline) if stable else None


def _outdoes(call: Call, outline: Simulation) -> bool:
    """Whether a bare tangent has less variance than the spring, though errors grow."""
    if grows_rarely(call, outline):
        return False
    problem, grown, stepper = outline.problem, growth_of(call, outline), outline.stepper
    centred = tuning.with_centre(call, outline)
    if stepper.splits and call.arguments.stepper is None:  # ours is stable at twice its length
        stepper = stepper.with_step(2 * stepper.step)

    def score(own: Simulation, key: int) -> tuple[float, float]:
        quick = replace(own, stepper=stepper)
        return strengths.score(lambda _: pilot_tally(call, quick, key, strengths.PATHS // 2), 0)

    def beats(strength: float, key: int) -> bool:
        plain, tails = score(_bare(outline), key)
        if grown < 2 * STABLE_GROWTH and tails < _NORMAL:  # which leaves a spring nothing to mend
            return True
        least, usual = score(replace(centred, strength=strength), key)
        # The more errors grow, the more of a bare tangent's variance is in paths too rare to see.
        return plain * grown < least and tails < max(_LIGHT, 2 * usual)

    if grown < STABLE_GROWTH**4:  # a spring that just outruns the growth is the one to beat
        enough = min(2 * math.log(grown) / problem.model.T, 0.5 / outline.stepper.step)
        if call.run.decide(Key.of(problem, "first look"), partial(beats, enough)):
            return True
    pilot = partial(beats, tuned(call, outline).strength)
    return grown < STABLE_GROWTH**8 and call.run.decide(Key.of(problem, "pathwise"), pilot)


def _may_slip(call: Call, outline: Simulation) -> bool:
    """The slip changes the chain by O(h²), so the step must be ours to answer for."""
    found, estimator = outline.problem.found, outline.estimator
    ours = call.policy.slip and call.arguments.stepper is None and outline.stepper.splits
    ours &= not found.reduction  # whose looks must keep to the true clock
    fits = outline.memory > 0 and found.invertible and not (found.timed or found.reverse_only)
    return ours and fits and wants_strength(outline) and bool(estimator and estimator.center)


def _may_difference(call: Call, outline: Simulation) -> bool:
    """Whether they are a rival to the estimator that applies."""
    allowed = call.policy.compares and call.policy.differences
    return allowed and outline.estimator is not None and not chooses_bumps(outline)


def _by_differences(call: Call, outline: Simulation, paths: int) -> tuple[Plan, Tensor]:
    """With the bumps that are best for so many paths, and the errors that they leave."""
    rungs = first_rungs(call, outline.problem, scales_of(call, outline)["typical"])
    ladder = BumpLadder(call, outline, rungs)
    errors = ladder.choose_depth(paths, -1)
    rungs = rungs._replace(depth=ladder.depth, tallies=ladder.tallies)
    return Plan(ladder.at(ladder.depth), paths, rungs), errors


def _or_differences(call: Call, outline: Simulation, best: Plan) -> Plan:
    """They win where the noise is weak, has an infinite slope, or misses a chaotic direction."""
    additive, long, paths = outline.problem.found.additive, outline.memory > 0, best.paths
    light = additive and best.simulation.estimator == Pathwise()
    # A long run's slope needs a pair of paths for each entry. At a finite T, `paths` may yet grow.
    if light or (call.followed.size > paths if long else not wants_strength(outline)):
        return best

    def pilot(key: int) -> list[Any]:
        try:
            tally = pilot_tally(call, best.simulation, key, 512 if additive or long else 8192)
        except DivergenceError:  # a weight overflows where the noise dies away
            return [math.inf] * 2
        each = gradient_of(tally.variance[0].masked_fill(tally.dominated[0], math.inf))
        return [worst(tally.kurtosis[0]), each.tolist() if long else worst(tally.variance[0])]

    kurtosis, variance = call.run.decide(Key.of(outline.problem, "tails"), pilot)
    if kurtosis < _HEAVY and not long:
        return best
    plan, errors = _by_differences(call, outline, paths)
    if long:  # entry by entry, so that the units of one parameter do not decide for all
        gain = float((errors.new_tensor(variance) / gradient_of(errors) ** 2).nanmedian())
        return plan if gain > _LONG_MARGIN * paths else best
    return plan if _MARGIN * worst(errors) ** 2 * paths < variance * kurtosis / _HEAVY else best
