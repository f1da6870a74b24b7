"""A statistic as a differentiable tensor."""

import bisect
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchsens.api.times import read_horizon, read_times
from torchsens.drivers.training.average import Average
from torchsens.drivers.training.passes import forward_pass
from torchsens.errors import warn, whole
from torchsens.estimators import Estimator
from torchsens.model import NOTHING, Model, Start, examine
from torchsens.model.capture.state_at_call import StateAtCall
from torchsens.model.capture.tensors import as_real
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.compat.private_api import keeps_graph
from torchsens.model.observables.validation import check_constant, check_room
from torchsens.model.state.starts import attached
from torchsens.model.wrt import requiring_grad
from torchsens.process.turns import taking_turns
from torchsens.results.fields import EstimateFields
from torchsens.results.progress.tensorboard import check_writer, log_call
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import Call, isolated, open_call
from torchsens.sampling.call.policy import Policy
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.warmup.discovery import DEPENDS_ON_START


@graph_break
def expectation(
    sde: Any,
    observable: Observed,
    x0: Start,
    T: float,
    *,
    paths: int,
    times: Iterable[float] | None = None,
    period: float | None = None,
    breaks: Iterable[float] = (),
    names: Mapping[str, str] | None = None,
    estimator: Estimator | None = None,
    stepper: Stepper | None = None,
    check: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
    writer: Any = None,
    group: Any = None,
) -> Any:
    """The mean of `observable` at time `T`, or in the long run if `T` is `math.inf`, as a tensor.

    Its backward pass is one adjoint sweep, which reaches every tensor that the model, the
    observable or `x0` is made from, with the functions as they were at this call. It cannot be
    differentiated twice. The value and the gradient come from the same paths, so the gradient of a
    nonlinear loss has a bias of order 1 / `paths`.

    In a long run whose parameters move from call to call, the paths live on, and each call advances
    them by a short segment. The gradient's bias may then reach half its noise.

    Args:
        paths: how many to average, as with a batch size.
        times: up to a finite `T`. The result then has a leading axis, with a row for each.
        period: of the model's forcing, in the long run. The average is over whole periods.

    A dict of statistics gives a dict of tensors. The other arguments are those of `sensitivity`;
    the `check` runs whenever the pilots do.
    """
    differentiate = torch.is_grad_enabled()
    arguments = Arguments.among(locals() | {"writer": None})  # it logs once, at the end
    with open_call("expectation", arguments) as call:
        check_writer(writer)
        (T, period), paths = read_horizon(T, period), whole("paths", paths, 2)
        if times is not None and math.isinf(T):
            raise ValueError("a long-time average has no times; give a finite T")
        asked = read_times(times, T)
        if times is not None and not asked:
            raise ValueError("times is empty")
        T = max(asked, default=0.0) or T
        given: dict[str, Any] = {"names": names, "T": T, "breaks": breaks, "period": period}
        model = Model(sde, observable, x0, arguments.rule, **given)
        model, start = _with_start(call, model, x0, paths) if differentiate else (model, None)
        problem = examine(model)
        start = None if start is None else problem.model.layout.widened(start)
        for time in asked:
            problem.timeline.check_whole("each of times", time)
        check_room(problem, asked or [T])
        if differentiate:
            check_constant(problem, ())
        paths = max(2, math.ceil(paths / problem.found.rows))
        wrt = requiring_grad(problem, by_start=start is not None) if differentiate else NOTHING
        inputs: list[Any] = [*(problem.found.capture.sources[place] for place in wrt.places), start]
        sources = list(map(as_real, inputs[: len(wrt.places) + bool(wrt.start)]))
        forgets_start = bool(wrt.start) and math.isinf(T)
        wrt = wrt.without_start() if math.isinf(T) else wrt
        call.begin(problem, wrt, Policy(), T=T, paths=paths, times=asked)
        schedule = sorted({T, *asked})
        average = forward_pass(call, schedule, paths)
        if forgets_start and average.problem.found.equilibrium.remembers:
            warn(DEPENDS_ON_START)
        if differentiate and requiring_grad(average.problem, by_start=False).places != wrt.places:
            raise ValueError(
                "the model depends on a parameter by a route that autograd cannot see; write that "
                "part in torch operations"
            )
        if writer is not None and call.team.leads:
            log_call(writer, _fields_to_log(call, average))
        again = average.calls_model_again
        at_call = StateAtCall(average.problem, calls_model=again) if sources else None
    # Autograd runs a GPU's nodes on a thread of its own, where Ctrl-C would not be heard. With its
    # result on the host, this one runs on the caller's.
    rows = _Expectation.apply(average, at_call, *sources).to(problem.zero.device)
    if sources:
        rows = problem.found.capture.wrappers.synchronising(rows)
    rows = rows[0] if times is None else rows[[bisect.bisect_left(schedule, t) for t in asked]]
    sections = problem.found.named.sections if problem.found.named else []
    if not (sections and sections[0].name):
        return rows
    pairs = zip(sections, rows.split([section.size for section in sections], -1))
    return {
        section.name: part.reshape((*rows.shape[:-1], *section.shape)) for section, part in pairs
    }


def _fields_to_log(call: Call, average: Average) -> EstimateFields:
    """The value at the last time, for TensorBoard. A plain observable's entries are flattened."""
    tally, named = average.stated, call.problem.found.named
    shape = call.problem.found.stated if named else [-1] * (tally.mean[-1].numel() > 1)
    value, error, variance = (
        t[-1].reshape(shape) for t in (tally.mean, tally.stderr, tally.variance)
    )
    sections = named.sections if named else []
    return EstimateFields(
        value, error, variance, {}, {}, {}, {}, tally.paths, 0, True, "", sections=sections
    )


def _with_start(call: Call, model: Model, x0: Start, paths: int) -> tuple[Model, Tensor | None]:
    """The model, and its `x0` as a function of the user's tensors, if any of them requires grad.

    A distribution's gradient passes through its draws, so those become an ensemble.
    """
    if model.law is None:
        return model, attached(x0, model.layout, model.x0)
    if not model.law.sample(0, 2, attached=True).requires_grad:
        return model, None
    start = model.law.sample(call.team.from_leader(call.arguments.drawn_seed), paths, attached=True)
    return model.altered(x0=start.detach(), law=None), start


class _Expectation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, average: Average, at_call: StateAtCall | None, *inputs: Tensor) -> Tensor:
        ctx.average, ctx.at_call = average, at_call
        ctx.likes = [tensor.new_empty(0) for tensor in inputs]
        return average.value.reshape(-1, *average.problem.found.stated).to("cpu", copy=True)

    @staticmethod
    @graph_break
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "torchsens.expectation has no second derivative; call backward or grad without "
                "create_graph=True"
            )
        with taking_turns(), ctx.at_call.revisited():
            with isolated(ctx.average.team):
                ctx.at_call.check()
            gradients = ctx.average.backward(cotangent)
        if not keeps_graph():
            ctx.at_call.release()
        return None, None, *(gradient.to(like) for gradient, like in zip(gradients, ctx.likes))
