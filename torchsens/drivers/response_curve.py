"""A call at each of many values of one parameter, which share their kernels and their noise."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.checks.second_attempt import checked
from torchsens.errors import DivergenceError, holding_warnings, warn
from torchsens.model import Model, Problem, Wrt, examine, read_wrt
from torchsens.model.wrt import check_read, split_entry
from torchsens.results.estimate import Estimate
from torchsens.results.sections import stacked
from torchsens.sampling.call.call import Answer, Call
from torchsens.utils.arrays import as_tensor
from torchsens.warmup.plan_validity import PlanConditions

Over = Mapping[str, Any] | None
Work = Callable[[Call], Answer]

_MEMORY_RATIO = 2  # by which the memory may have changed since the last check


class Sweep(NamedTuple):
    """The values that a parameter takes in turn."""

    name: str  # as the user gave it, perhaps with an index
    swept: Wrt  # its tensor
    values: list[float]

    @contextmanager
    def lending(self, problem: Problem, value: float) -> Iterator[None]:
        """Within the block, the user's tensor holds `value`."""
        tensor = self.swept.pick(problem.theta)[0].clone()
        tensor[split_entry(self.name)[1]] = value
        theta = self.swept.put(problem.theta, [tensor])
        with problem.found.capture.lending(theta, self.swept.places):
            yield


def read_over(over: Over, problem: Problem) -> Sweep | None:
    if over is None:
        return None
    if not (isinstance(over, Mapping) and len(over) == 1 and isinstance(next(iter(over)), str)):
        raise TypeError('over must be a dict with one name, such as {"rho": [20, 24, 28]}')
    ((name, values),) = over.items()
    capture, (tensor_name, index) = problem.found.capture, split_entry(name)
    if tensor_name not in capture.names or capture.sources[capture.names[tensor_name]].is_complex():
        raise ValueError(f"over must be a real parameter or buffer, of: {', '.join(capture.names)}")
    swept = read_wrt(tensor_name, problem)
    check_read(swept, problem)
    (shape,) = swept.shapes
    if len(index) > len(shape) or any(not -size <= n < size for n, size in zip(index, shape)):
        raise ValueError(f"over must be an entry of {tensor_name!r}, whose shape is {tuple(shape)}")
    return Sweep(name, swept, _read_values(values))


def _read_values(given: Any) -> list[float]:
    try:
        values: Tensor = as_tensor(given, dtype=torch.float64).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"the values of over must be a list of numbers, got {given!r}") from error
    if values.ndim != 1 or not 1 <= len(values) <= limits.VALUES:
        raise ValueError(f"the values of over must be a list of 1 to {limits.VALUES:,} numbers")
    if not values.isfinite().all() or len(values.unique()) < len(values):
        raise ValueError("the values of over must be finite, and all different")
    return values.tolist()


class _LastCheck:
    """One check serves the following values, while the model and the method are much the same."""

    def __init__(self) -> None:
        self._conditions: PlanConditions | None = None
        self._answer: Answer | None = None
        self._where = ""

    def checked(self, call: Call, work: Work, where: str) -> Estimate:
        def work_and_compare(call: Call) -> Answer:
            self._answer = answer = work(call)
            if not self._covers(answer):
                return answer
            return answer._replace(unverifiable=f"a like model passed at {self._where}")

        estimate = checked(call, work_and_compare)
        if not estimate.converged or "redone" in estimate.settings:
            self._conditions = None
        elif "check_resolution" in estimate.settings:
            assert self._answer and self._answer.simulation
            self._conditions, self._where = PlanConditions(self._answer.simulation), where
        return estimate

    def _covers(self, answer: Answer) -> bool:
        if not (self._conditions and answer.simulation):
            return False
        then, now = self._conditions.simulation, answer.simulation
        alike = then.estimator == now.estimator and type(then.stepper) is type(now.stepper)
        alike &= then.memory / _MEMORY_RATIO <= now.memory <= then.memory * _MEMORY_RATIO
        return alike and self._conditions.are_near(now.problem)


def response_curve(call: Call, model: Model, sweep: Sweep, work: Work) -> Estimate:
    """The result of `work` at each value. One that fails has no answer, unless they all do."""
    points, failures, last_check = dict[float, Estimate](), list[Exception](), _LastCheck()
    warned: dict[str, list[float]] = {}
    for done, value in enumerate(sweep.values):
        point = call.at_value(value, _deadline(call, len(sweep.values) - done))
        with sweep.lending(call.problem, value), holding_warnings(point.warnings) as held:
            try:
                point = point.about(examine(model), call.policy)
                points[value] = last_check.checked(point, work, f"{sweep.name} = {value:g}")
            except (DivergenceError, ValueError) as error:
                failures.append(error)
                last_check = _LastCheck()
                warn(str(error))
                points[value] = point.without_answer()
        for message in held:
            warned.setdefault(message, []).append(value)
        call.reporter.advance((done + 1) / len(sweep.values))
    if len(failures) == len(points):
        raise failures[0]
    for message, values in warned.items():
        listed = ", ".join(f"{value:g}" for value in values)
        warn(f"on the curve, at {sweep.name} = {listed}: {message}")
    settings = {"call": call.name, "over": sweep.name, "seed": call.run.ledger.seed}
    seconds = time.monotonic() - call.began
    curve = replace(stacked(points), seconds=seconds, settings=settings, warnings=[*call.warnings])
    call.reporter.finish(curve)
    return curve


def _deadline(call: Call, values_left: int) -> float | None:
    """Each value may sample for an equal share of the time that is left."""
    now, deadline = time.monotonic(), call.run.deadline
    return None if deadline is None else now + (deadline - now) / values_left
