"""Decide whether steps are exponential, and find their linear part."""

from functools import partial

import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import warn
from torchsens.model import Problem
from torchsens.model.state.linear_part import Linear
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Exponential
from torchsens.warmup.stiffness import search

_GROSS_ERROR = 5  # times a default step's allowance, past which a named stepper gets a warning
_UNRESOLVED = 3  # step × rate, past which a shorter step need not show the bias


def with_linear_part(call: Call, plain: Simulation) -> Problem:
    """The problem, with the linear part that an exponential stepper, named or not, will take."""
    stepper, problem, d = call.arguments.stepper, plain.problem, plain.problem.size
    named = stepper.linear if isinstance(stepper, Exponential) else None
    if problem.found.linear is not None or (stepper and named is None):
        return problem
    key = Key.of(problem, "linear part")
    if isinstance(named, Tensor):
        if named.shape not in ((), (d,), (d, d)):
            raise ValueError(f"linear must be ({d},) or ({d}, {d}), got {tuple(named.shape)}")
        problem = problem.with_findings(
            linear=Linear(named if named.ndim else named.expand(d).clone())
        )
    elif named or call.run.has_decided(key) or _may_go_exponential(call, problem):
        pilot = partial(search.linear_part, plain, call.wrt, forced=bool(named))
        if found := call.run.decide(key, pilot):
            problem = problem.with_findings(linear=search.restored(found), slow_rate=found["rate"])
            problem = problem.with_findings(first_step=found.get("first_step", 0.0))
        elif named:
            raise ValueError(
                f"a state of {d:,} is too large for a Jacobian, and its stiff part or its noise is "
                "not the same all over a periodic grid; give `linear` a diagonal"
            )
    if not stepper:
        return problem
    return problem.with_findings(linear=_checked_linear(call, problem, stepper.step))


def _may_go_exponential(call: Call, problem: Problem) -> bool:
    allowed = call.policy.exponential and not call.method.rough
    return (
        allowed
        and search.may_be_stiff(problem)
        and bool(search.bases_for(problem, call.wrt, forced=False))
    )


def _checked_linear(call: Call, problem: Problem, step: float) -> Linear:
    """The linear part of a named stepper, in a form that suits the noise. Warns of a large bias."""
    linear = problem.found.linear
    assert linear is not None
    a, on_grid = linear.values, linear.values.ndim == 3
    if not on_grid and (name := search.scales_unevenly(problem, call.wrt)):
        if a.ndim == 2 and torch.equal(a, torch.diag(a.diagonal())):
            a = a.diagonal().clone()
        if a.ndim == 2 or problem.g.example.ndim == 3:
            raise ValueError(
                f"{name!r} changes the noise in more than its overall level, which Exponential can "
                "follow only if both the noise and `linear` are diagonal; leave it out of wrt"
            )
        return Linear(a)
    testable = on_grid or problem.size <= limits.DENSE_SIZE
    if not testable or step * float(a.abs().max()) < _UNRESOLVED:
        return linear
    error = search.step_error(problem, call.wrt, search.probe_states(problem), linear, step)
    if error > _GROSS_ERROR:
        warn(
            "Exponential is biased by a fifth or more on this model's linear part, as it is where "
            "a fast variable drives a slow one; leave out `stepper`, or shorten the step"
        )
    return linear
