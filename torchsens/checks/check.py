"""Check one answer, and put what came of it into words."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torchsens.checks.design import FEWEST_SETTLED_STEPS, RunDesign, RunDesigner
from torchsens.checks.plain_loop import Unsound
from torchsens.checks.plain_model import PlainModel
from torchsens.checks.verdict import Claim, Dispute, Judge
from torchsens.errors import DivergenceError, first_line
from torchsens.estimators import FiniteDifference, Pathwise, Spring
from torchsens.model import FAILURES, NOTHING, Wrt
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
from torchsens.warmup.pilots.perturbation import nudge

Sample = Callable[[Simulation, Wrt, int], Claim]  # what a simulation gives, from a key's paths

_BLUNT = 1.0  # a resolution at which even a slope of zero would have passed


class Outcome(NamedTuple):
    text: str
    resolution: float = math.inf
    complaint: str = ""  # both numbers, if the plain run disputes the answer
    dispute: Dispute | None = None
    whole: bool = True  # whether that is of the statistic itself, and not of a short time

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
        sharp = {"check_resolution": self.resolution} if math.isfinite(self.resolution) else {}
        return {"check": self.text} | sharp


def claim_of(summary: Summary) -> Claim:
    mean, error = summary.mean, summary.error
    return Claim(mean[:, 0], error[:, 0], summary.variance[:, 0], None, mean[:, 1:], error[:, 1:])


def drawn_claim(simulation: Simulation, wrt: Wrt, key: int, paths: int, mode: str) -> Claim:
    def drawn(sampler: Sampler) -> Claim:
        count = round_up(max(paths, 2 * sampler.group), sampler.group)
        return claim_of(Summary.of(sampler.tally(key, count), 0))

    claim = drawn(sampler_for(simulation, wrt, mode, group_for(paths)))
    if simulation.bumps is None:
        return claim
    unbumped = drawn(Sampler(simulation, NOTHING))  # a bump biases it
    return Claim(*unbumped[:3], *claim[3:])


def check(
    call: Call,
    simulation: Simulation,
    claim: Claim | None,
    sample: Sample,
    earlier: Outcome | None = None,
) -> Outcome:
    """`claim` is the answer of `simulation`. If there is none, one is drawn with `sample`.

    A second attempt must also meet the `earlier` failure, as its own check may be a blunter one.
    """

    def attempt() -> Outcome:
        try:
            own, wrt = claim, call.followed
            if earlier and earlier.dispute and earlier.warning and earlier.whole:
                own = own or sample(simulation, wrt, call.run.stream(Key("check")))
                if (dispute := earlier.dispute.renewed(own)) is not None:
                    return _disputed(call, dispute, own, "")
            return _check(call, simulation, own, sample)
        except (Unsound, DivergenceError) as error:
            return Outcome(f"not checked: {error}")
        except (*FAILURES, TypeError) as error:  # as where it mixes float32 with float64
            return Outcome(f"not checked: the model fails in a plain loop ({first_line(error)})")

    try:
        return call.run.lead("check", attempt)
    except OutOfTime:
        return Outcome("not checked: time ran out")


def _check(call: Call, simulation: Simulation, claim: Claim | None, sample: Sample) -> Outcome:
    # A bump that the user gave defines the slope, so then only the value can be wrong.
    estimator, seed = simulation.estimator, call.run.stream(Key("check"))
    given = isinstance(estimator, FiniteDifference) and estimator.bump != "auto"
    model = PlainModel(simulation.problem, NOTHING if given else call.followed)
    model.prepare()
    designer = RunDesigner(model, simulation, call.arguments.stepper is not None, call.run.work)
    design = designer.whole() or designer.short()
    if design is None:
        return Outcome("not checked: a plain run would take too long")
    outcome = _compare(call, designer, design, claim if design.whole else None, sample, seed)
    # Under chaos a weak effect drowns in a long run. Over a short time, a bad bump still shows.
    blunt = not outcome.dispute and outcome.resolution > _BLUNT
    if blunt and design.whole and simulation.memory and simulation.bumps is not None:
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
    model, simulation, named = designer.model, designer.simulation, call.arguments.stepper
    if claim is None:
        own = simulation if design.whole else _shortened(simulation, design)
        claim = sample(own, call.followed, seed)
    if model.wrt is NOTHING:
        claim = claim._replace(slopes=claim.slopes[:, :0], slope_errors=claim.slope_errors[:, :0])
    fields, states = partial(model.fields, designer.visit.t), designer.visit.x
    signs = claim.signs(seed)
    direction = nudge(model.problem, model.wrt, fields, states, 1 / designer.time, signs)
    # The plain loop cannot repeat adaptive steps or Platen's kicks, and the bias of a stepper that
    # the user named is no fault.
    platen = named is not None and named.splits and not model.problem.found.additive
    unlike = platen or isinstance(named, AdaptiveEuler)
    leeway = 2 * named.step * designer.rates.typical if named and unlike else 0.0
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
    """The answer's own method, on the task of a short plain run."""
    problem, course = simulation.problem, design.course
    problem = problem.knowing(named=None) if problem.found.reduction else problem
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
    ours, theirs = (
        " ± ".join(digits(number / scale, error / abs(scale)))
        for number, error in (dispute.claimed, dispute.plain)
    )
    complaint = f"{what}{where} is {ours}, but a plain run of the model gives {theirs}"
    word = "failed" if dispute.certain else "inconclusive"
    return Outcome(f"{word}: {complaint}", math.inf, complaint, dispute, not where)
