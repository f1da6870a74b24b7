"""Check one answer against a plain run, and put the outcome into words."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torchsens.checks.design import FEWEST_SETTLED_STEPS, RunDesign, RunDesigner
from torchsens.checks.plain_loop import PlainRunFailed
from torchsens.checks.plain_model import PlainModel
from torchsens.checks.verdict import Claim, Dispute, Judge
from torchsens.errors import DivergenceError, first_line
from torchsens.estimators import FiniteDifference, Pathwise, Spring
from torchsens.model import NOTHING, USER_ERRORS, Wrt
from torchsens.programs.readouts import AtTimes
from torchsens.results.table import digits
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.paths.derivatives import group_for, sampler_for
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import round_up
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.summary import Summary
from torchsens.steppers import AdaptiveEuler
from torchsens.warmup.bumps.sizes import nudge

Sample = Callable[[Simulation, Wrt, int], Claim]  # draws a simulation's claim from a random key

_WEAK_RESOLUTION = 1.0  # at which even a slope of zero would have passed


class Outcome(NamedTuple):
    """The result of a check, with the `text` that goes into the estimate's settings."""

    text: str
    resolution: float = math.inf  # the smallest relative error that the check would have seen
    complaint: str = ""  # both numbers, if the plain run disputes the answer
    dispute: Dispute | None = None
    whole: bool = True  # whether the dispute is about the statistic itself, and not a short run

    @property
    def warning(self) -> str:
        if not (self.dispute and self.dispute.certain):
            return ""
        return (
            f"the answer failed its check: {self.complaint}. One of the two has a bias that it "
            "cannot see; try FiniteDifference() with a short step, and please report the model"
        )

    @property
    def settings(self) -> dict[str, Any]:
        resolution = {"check_resolution": self.resolution} if math.isfinite(self.resolution) else {}
        return {"check": self.text} | resolution


def claim_of(summary: Summary) -> Claim:
    mean, error = summary.mean, summary.error
    return Claim(mean[:, 0], error[:, 0], summary.variance[:, 0], None, mean[:, 1:], error[:, 1:])


def drawn_claim(simulation: Simulation, wrt: Wrt, key: int, paths: int, mode: str) -> Claim:
    """The claim from new paths of `simulation`, at least `paths` of them."""

    def drawn(sampler: Sampler) -> Claim:
        count = round_up(max(paths, 2 * sampler.group), sampler.group)
        return claim_of(Summary.of(sampler.tally(key, count), 0))

    claim = drawn(sampler_for(simulation, wrt, mode, group_for(paths)))
    if simulation.bumps is None:
        return claim
    unbumped = drawn(Sampler(simulation, NOTHING))  # a bump would bias the value
    return Claim(*unbumped[:3], *claim[3:])


def check(
    call: Call,
    simulation: Simulation,
    claim: Claim | None,
    sample: Sample,
    earlier: Outcome | None = None,
) -> Outcome:
    """Check `claim`, the answer of `simulation`. If it is None, one is drawn with `sample`.

    A second attempt is also compared with the plain number that refuted the first, in `earlier`, as
    its own check may be less sensitive.
    """

    def attempt() -> Outcome:
        try:
            answer, wrt = claim, call.followed
            if earlier and earlier.dispute and earlier.warning and earlier.whole:
                answer = answer or sample(simulation, wrt, call.run.stream(Key("check")))
                if (dispute := earlier.dispute.renewed(answer)) is not None:
                    return _disputed(call, dispute, answer, "")
            return _check(call, simulation, answer, sample)
        except (PlainRunFailed, DivergenceError) as error:
            return Outcome(f"not checked: {error}")
        except (*USER_ERRORS, TypeError) as error:  # as when the model mixes float32 with float64
            return Outcome(f"not checked: the model fails in a plain loop ({first_line(error)})")

    try:
        return call.run.lead("check", attempt)
    except OutOfTime:
        return Outcome("not checked: time ran out")


def _check(call: Call, simulation: Simulation, claim: Claim | None, sample: Sample) -> Outcome:
    # A bump that the user gave defines the slope, so then only the value can be wrong.
    estimator, seed = simulation.estimator, call.run.stream(Key("check"))
    bump_is_given = isinstance(estimator, FiniteDifference) and estimator.bump != "auto"
    model = PlainModel(simulation.problem, NOTHING if bump_is_given else call.followed)
    model.prepare()
    designer = RunDesigner(model, simulation, call.arguments.stepper is not None, call.run.work)
    design = designer.whole() or designer.short()
    if design is None:
        return Outcome("not checked: a plain run would take too long")
    outcome = _compare(call, designer, design, claim if design.whole else None, sample, seed)
    # Under chaos, a long run's noise hides a small effect. A short run still shows a bad bump.
    is_weak = not outcome.dispute and outcome.resolution > _WEAK_RESOLUTION
    if is_weak and design.whole and simulation.memory and simulation.bumps is not None:
        short = designer.short()
        second = _compare(call, designer, short, None, sample, seed) if short else outcome
        return second if second.dispute else outcome
    return outcome


def _compare(
    call: Call,
    designer: RunDesigner,
    design: RunDesign,
    claim: Claim | None,
    sample: Sample,
    seed: int,
) -> Outcome:
    """The outcome of the plain runs of one design. With no `claim`, one is drawn to match it."""
    model, simulation, named = designer.model, designer.simulation, call.arguments.stepper
    if claim is None:
        matching = simulation if design.whole else _shortened(simulation, design)
        claim = sample(matching, call.followed, seed)
    if model.wrt is NOTHING:
        claim = claim._replace(slopes=claim.slopes[:, :0], slope_errors=claim.slope_errors[:, :0])
    direction = nudge(model.problem, model.wrt, 1 / designer.time, claim.signs(seed))
    # The plain loop cannot repeat adaptive steps or Platen's kicks, so it allows for their bias,
    # which is no fault in a stepper that the user named.
    platen = named is not None and named.splits and not model.problem.found.additive
    unrepeatable = platen or isinstance(named, AdaptiveEuler)
    leeway = 2 * named.step * designer.rates.typical if named and unrepeatable else 0.0
    judge = Judge(designer, claim, seed, lambda: simulation.meter.add(0), leeway)
    verdict = judge.verdict(design, direction)
    what = "the value and the slopes" if len(direction) else "the value"
    where = "" if design.whole else f" over a time of {design.course.duration:.3g} only"
    if verdict.dispute:
        return _disputed(call, verdict.dispute, claim, where)
    if not verdict.settled:
        return Outcome(f"inconclusive: {verdict.paths:,} plain paths could not settle a gap{where}")
    resolution = float(f"{verdict.resolution:.2g}")
    return Outcome(f"passed: {verdict.paths:,} plain paths agree on {what}{where}", resolution)


def _shortened(simulation: Simulation, design: RunDesign) -> Simulation:
    """The answer's method, with the duration and the starts of a short plain run."""
    problem, course = simulation.problem, design.course
    problem = problem.with_findings(named=None) if problem.found.reduction else problem
    short = replace(simulation, problem=problem, readout=AtTimes(problem, [course.duration]))
    with_centre = isinstance(simulation.centre, list)
    pool = course.starts.reshape(-1, problem.size)
    centre = problem.observe(problem.theta, pool, problem.zero + course.duration).mean(0)
    short = replace(short, centre=centre.nan_to_num(0, 0, 0).tolist() if with_centre else 0.0)
    if not simulation.memory:
        return short
    if isinstance(short.estimator, Spring):  # in so few steps, its weight would be all noise
        short = replace(short, estimator=Pathwise())
    if (step := course.duration / FEWEST_SETTLED_STEPS) < short.stepper.step:
        short = replace(short, stepper=short.stepper.with_step(step))
    short = replace(short, memory=0.0, burn_in=0.0, slip=0.0, gain=False)
    return replace(short, backend="direct", pool=pool)


def _disputed(call: Call, dispute: Dispute, claim: Claim, where: str) -> Outcome:
    """The outcome that names the disputed quantity and gives both numbers."""
    found = call.problem.found
    label = partial(call.label, of_phi=bool(where and found.reduction))
    what, scale = label(dispute.row, 0), 1.0
    if dispute.nudge is not None:
        moved = dispute.nudge.nonzero().flatten().tolist()
        row = dispute.row if claim.mixture is None else None
        what = label(row, 1 + moved[0]) if moved else "the slope"
        if len(moved) == 1:
            scale = float(dispute.nudge[moved[0]])
        else:
            what = f"a mixture of {what} and {len(moved) - 1:,} more"
        if row is None and found.stated:
            what += " of a mixture of the statistics"
    claimed, plain = (
        " ± ".join(digits(number / scale, error / abs(scale)))
        for number, error in (dispute.claimed, dispute.plain)
    )
    complaint = f"{what}{where} is {claimed}, but a plain run of the model gives {plain}"
    word = "failed" if dispute.certain else "inconclusive"
    return Outcome(f"{word}: {complaint}", math.inf, complaint, dispute, not where)
