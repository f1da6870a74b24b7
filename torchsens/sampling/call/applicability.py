"""Decide whether an estimator and a stepper give the right answer for a problem."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import warn
from torchsens.estimators import Estimator, FiniteDifference, Malliavin, Pathwise, Spring
from torchsens.model import Problem, Visit, Wrt, irregular_like
from torchsens.model.capture.calling_strategy import Opaque
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.observables.validation import check_constant
from torchsens.model.smoothness.regularity import Regularity, regularity_of
from torchsens.model.smoothness.statistic_regularity import traits_of
from torchsens.sampling.call.policy import Policy
from torchsens.steppers import AdaptiveEuler, Exponential, Stepper


class Method(NamedTuple):
    """The estimator that applies to a problem, and what was learned in choosing it."""

    estimator: Estimator | None  # None if there is nothing to differentiate
    smooth: bool  # whether the observable is continuous
    needs_euler: bool
    rough: bool = False  # whether the drift, the noise or the observable jumps
    differentiable: bool = False  # whether a bare tangent could stand in for these differences


def resolve(problem: Problem, wrt: Wrt, policy: Policy, stepper: Stepper | None) -> Method:
    """The first estimator that applies. Raises if the chosen estimator or stepper does not.

    Finite differences serve where no derivative applies.
    """
    given, differences, averaged = policy.estimator, policy.differences, problem.model.averaged
    if stepper and stepper.additive_only and not problem.found.additive:
        raise ValueError(
            f"{type(stepper).__name__} needs additive noise, and this noise depends on the state; "
            "use SplitRK4"
        )
    if isinstance(stepper, Exponential) and (problem.g.timed or problem.found.rows > 1):
        raise ValueError("Exponential needs noise that is constant; use SplitRK4")
    for part in problem.found.parts[problem.model.stepped]:
        if isinstance(stepper, AdaptiveEuler) and part.timed and part.recording.python_read:
            raise ValueError(
                f"{part.what} calls {part.recording.python_read}, but under AdaptiveEuler each "
                "path has its own time; use torch functions of t, or Euler"
            )
    if stepper and stepper.order > 1 and problem.timeline.singular:
        raise ValueError(
            f"the model is singular at T, where {stepper} would evaluate it; use Euler"
        )
    by_part = dict(zip(problem.found.parts, regularity_of(problem, wrt)))
    by_part[problem.phi] = _with_combine(problem, wrt, by_part[problem.phi])
    smooth = not by_part[problem.phi].jumps
    if not wrt.directions:
        return Method(None, smooth, False)
    check_constant(problem, wrt.places)
    _check_parameters(wrt, by_part)
    jumping = [part.what for part, regularity in by_part.items() if regularity.jumps]
    estimator, noiseless = given or Spring(), has_no_noise(problem)
    if given is None and noiseless:
        estimator = FiniteDifference() if averaged and differences else Pathwise()
    if isinstance(estimator, FiniteDifference):
        sound = not any(
            regularity.jumps or regularity.hidden or regularity.rounded or regularity.cut
            for regularity in by_part.values()
        )
        return Method(estimator, smooth, False, bool(jumping), sound and not problem.found.custom)
    if estimator.weighted and noiseless:
        raise ValueError(
            f"{type(estimator).__name__} divides by the noise, which is zero; leave out the "
            "estimator, or use FiniteDifference()"
        )
    if estimator.pulls_all or jumping:
        obstacle = _malliavin_obstacle(problem, wrt, stepper, by_part)
        if estimator.pulls_all and obstacle:
            others = "FiniteDifference()" if jumping else "Spring()"
            raise ValueError(f"Malliavin does not apply: {obstacle}; use {others}")
        obstacle = obstacle or ("there is no noise" if noiseless else "")
        if given is None and not obstacle:
            estimator = Malliavin()
        elif given is None and differences:
            return Method(FiniteDifference(), smooth, False, True)
        elif not estimator.pulls_all:
            remedy = "use estimator=Malliavin()"
            if obstacle:
                bump = "" if differences or averaged else "bump"
                remedy = f"Malliavin could, but {obstacle}; "
                remedy += f"change wrt, or use FiniteDifference({bump})"
            message = f"{jumping[-1]} jumps, which {type(estimator).__name__} cannot see; {remedy}"
            if not smooth:
                raise ValueError(message)
            warn(f"the gradient is biased if paths reach the place where {message}")
    # A splitting scheme's time average looks at the state before the kick, which has a tangent.
    averages_a_jump = averaged and not smooth
    if averages_a_jump and stepper and stepper.splits:
        raise ValueError(
            f"the observable jumps, so {stepper} cannot differentiate its time average; use Euler"
        )
    # Where torch.func raises, or a parameter is rounded, the user has no mistake to correct.
    faults = ((regularity.hidden, regularity.rounded) for regularity in by_part.values())
    underivable = any(any(hidden.values()) or rounded & hidden.keys() for hidden, rounded in faults)
    # A custom backward may be wrong where only rare paths go, so no default rests on one.
    if (underivable or problem.found.custom) and given is None and differences:
        return Method(FiniteDifference(), smooth, False, bool(jumping))
    if problem.stratonovich and problem.g.strategy.opaque == Opaque.ALWAYS:
        raise ValueError(
            "torch.func cannot differentiate the noise twice, as Stratonovich's calculus needs. "
            "Write it in torch operations, or use estimator=FiniteDifference()"
        )
    _check_autograd(wrt, by_part, in_state=not jumping)
    # The inner stages of a step have a tangent too, which would miss the drift's jumps.
    needs_euler = (
        averages_a_jump
        or by_part[problem.f].jumps
        or (bool(jumping) and not problem.found.invertible)
    )
    return Method(estimator, smooth, needs_euler, bool(jumping))


def _with_combine(problem: Problem, wrt: Wrt, regularity: Regularity) -> Regularity:
    """The observable's regularity, counting each statistic's `combine` as a part of it."""
    reduction = problem.found.reduction
    if not reduction:
        return regularity
    theta, zero = problem.theta, problem.zero
    values = torch.cat([problem.observe(theta, x, zero + t) for t, x in problem.probes()])
    for term, columns in zip(reduction.terms, reduction.columns):
        jumps, hidden = traits_of(term, values[:, columns])
        if jumps:
            movers = regularity.movers | (set(wrt.places) & problem.phi.recording.reads)
            regularity = replace(regularity, jumps=True, movers=movers)
        if hidden is not None:
            regularity = replace(regularity, hidden=regularity.hidden | {"x": hidden})
    return regularity


def _check_parameters(wrt: Wrt, by_part: dict[PureFunction, Regularity]) -> None:
    """Refuse a parameter that moves a jump in time, and warn of one that is rounded."""
    for (part, regularity), (name, place) in itertools.product(
        by_part.items(), zip(wrt.names, wrt.places)
    ):
        if (when := regularity.switches.get(place)) is not None:
            raise ValueError(
                f"{name!r} moves the time at which {part.what} jumps (near t = {when:.3g}), "
                "which no estimator can see; leave it out of wrt or freeze it, or smooth the "
                "switch, as in torch.sigmoid((t - start) / width)"
            )
        if place in regularity.rounded:
            warn(
                f"{name!r} acts on {part.what} through rounding or a comparison, so its gradient "
                "does not show what a finite change would do; interpolate between the stairs, or "
                "leave it out of wrt or freeze it"
            )


def _check_autograd(wrt: Wrt, by_part: dict[PureFunction, Regularity], *, in_state: bool) -> None:
    """Raise if autograd fails on, or misses, a dependence on `wrt` or on the state."""
    inputs: dict[int | str, str] = dict(zip(wrt.places, map(repr, wrt.names)))
    inputs |= {"x": "the state"} if in_state else {}
    for (part, regularity), (source, name) in itertools.product(by_part.items(), inputs.items()):
        if error := regularity.hidden.get(source):
            raise ValueError(
                f"torch.func cannot differentiate {part.what} by {name} ({error}). Write it in "
                "torch operations, or use estimator=FiniteDifference()"
            )
        if source in regularity.hidden:
            raise ValueError(
                f"autograd misses part of how {part.what} depends on {name}: look for .item(), "
                ".detach(), float(), torch.tensor([...]) or NumPy, or use "
                "estimator=FiniteDifference()"
            )
    for part in (part for part, regularity in by_part.items() if regularity.cut):
        warn(
            f"part of {part.what} runs under torch.no_grad(), so the gradient is wrong in adjoint "
            "mode and in `expectation`; remove it, or use FiniteDifference()"
        )


def has_no_noise(problem: Problem) -> bool:
    """Whether the noise is zero at all the probed times and states."""
    return not any(problem.g(problem.theta, problem.zero + t, x).any() for t, x in problem.probes())


def _malliavin_obstacle(
    problem: Problem,
    wrt: Wrt,
    stepper: Stepper | None,
    by_part: dict[PureFunction, Regularity],
) -> str:
    """Why the Malliavin estimator does not apply, or "" if it does."""
    rough = any(regularity.jumps for regularity in by_part.values())
    if wrt.start:
        return "it cannot differentiate by the initial state x0"
    if problem.model.layout.drawn and not problem.found.invertible:
        return "the step's own draws need not reach every direction"
    for name, place in zip(wrt.names, wrt.places):
        if place in problem.g.recording.reads:
            return f"it cannot differentiate by {name!r}, a parameter of the noise"
        for part in (problem.f, problem.phi):
            if place in by_part[part].movers:
                return f"{name!r} moves the place where {part.what} jumps"
        if not problem.found.invertible and any(
            _moves_drift_outside_noise(problem, place, p) for p in problem.probes()
        ):
            return f"{name!r} changes the drift in a direction outside the range of the noise"
    if rough and stepper and stepper.answers:
        return "this stepper leaves a tangent after the kick"
    if rough and stepper and stepper.splits and not problem.found.invertible:
        return "this stepper needs constant noise on every coordinate for that (Euler does not)"
    return ""


def _moves_drift_outside_noise(problem: Problem, place: int, probe: Visit) -> bool:
    """Whether `theta[place]` changes the drift in a direction outside the range of the noise."""
    theta, t, x = problem.theta, problem.zero + probe.t, probe.x
    if x is problem.found.trial:
        x = torch.cat([x, x + (1 + x.abs()) * irregular_like(x)])

    def drift(value: Tensor) -> Tensor:
        return problem.drift((*theta[:place], value, *theta[place + 1 :]), t, x)

    value, direction = theta[place], 2 + irregular_like(theta[place])
    if problem.found.reverse_only:
        change = drift(value + 0.05 * (value.abs() + 0.1) * direction) - drift(value)
    else:
        change = torch.func.jvp(drift, (value,), (direction,))[1]
    noise = problem.diffusion(theta, t, x, problem.found.constants)
    residual = change - noise.times(noise.solve(change))
    return bool((residual.norm(dim=1) > 1e-3 * change.norm(dim=1)).any())
