"""Add a call's statistics to its problem, and refuse those that do not fit the model or horizon."""

from collections.abc import Iterable
from functools import partial

from torchsens.model.capture.operation_count import effort_of
from torchsens.model.observables.reduction import Reduction
from torchsens.model.problem import Problem
from torchsens.utils.cache import Cache

_OVERHANG = 1e-6  # the share of T by which lags may exceed it

_WRITTEN: Cache[int] = Cache(256)  # the numbers that a drift writes, by its signature


def with_statistics(problem: Problem) -> Problem:
    """The problem with its `Reduction`, unless the call has just one plain observable."""
    observables, layout, x = problem.model.observables, problem.model.layout, problem.phi.trial
    if observables.is_plain and not problem.model.sampled:
        return problem
    values = [problem.phi.example]
    if len(observables.functions) > 1:
        each = layout.of_state(observables.each)  # type: ignore[arg-type]
        values = problem.found.capture.call(problem.theta, each, problem.zero.clone(), x.clone())
    values = [value.detach().to(x.dtype) for value in values]
    drift = partial(problem.f.raw, problem.theta, problem.zero, x)
    drift_cost = _WRITTEN.get(
        problem.f.recording.signature, lambda: effort_of(drift).numbers
    ) / len(x)
    # The cost of reading the weights of matrix products.
    weights_cost = sum(tensor.numel() for tensor in problem.theta if tensor.ndim > 1) / 8
    reduction = Reduction(observables, values, drift_cost + weights_cost)
    reduction.acts |= problem.model.sampled
    problem = problem.with_findings(named=reduction)
    if not reduction.acts:
        return problem
    timeline = problem.timeline
    for lag in reduction.lags:
        timeline.check_whole("each of lags", lag)
    if not problem.model.averaged:
        check_room(problem, [problem.model.T])
    elif problem.phi.timed and timeline.period and not timeline.seamless:
        raise ValueError(
            "a Statistic of an observable that reads the time has no long-time average here, as "
            "the model jumps within its period; take plain means of observables, or a finite T"
        )
    if problem.found.rows > 1 and any(t.part for t in reduction.terms):
        raise ValueError(
            "the model treats each row of x0 in its own way, so a path is a whole batch, and "
            "combine would get the mean of its rows; call once for each row, or use only `then`"
        )
    return problem


def check_room(problem: Problem, times: Iterable[float]) -> None:
    """The last lag falls on each of `times`, and the first must not come before the start."""
    span = problem.found.reduction.span if problem.found.reduction else 0.0
    if (first := min(times)) * (1 + _OVERHANG) < span:
        raise ValueError(
            f"the lags span {span:g}, which is more than the time {first:g} on which the last one "
            "falls; use a later time, or shorter lags"
        )


def check_constant(problem: Problem, places: Iterable[int]) -> None:
    """Refuse a differentiated tensor in `combine` or `then`, where no derivative follows it."""
    varied = {id(problem.found.capture.sources[place]) for place in places}
    for term in problem.found.reduction.terms if problem.found.reduction else ():
        if any(tensor.requires_grad or id(tensor) in varied for tensor in term.tensors):
            raise ValueError(
                "combine or then reads a tensor that is differentiated by, or requires grad. "
                "Freeze it, or let the observable return it as one more column"
            )
