"""E φ(X_T) and its gradient, at one step size."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from torchsens.api.times import read_times
from torchsens.checks.second_attempt import checked
from torchsens.drivers.finite_time.finite_time import FiniteTime
from torchsens.drivers.response_curve import Over, read_over, response_curve
from torchsens.errors import positive, whole
from torchsens.estimators import Estimator
from torchsens.model import Model, Names, Problem, Start, Wrt, examine, read_wrt
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.observables.validation import check_room
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import Answer, Call, open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.call.sampler_choice import FIRST_ROUND
from torchsens.sampling.tolerance import Tolerance
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.utils.files import PathLike
from torchsens.warmup.planner import plan_for


@graph_break
def sensitivity(
    sde: Any,
    observable: Observed,
    x0: Start,
    T: float,
    *,
    paths: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    times: Iterable[float] | None = None,
    wrt: Names = None,
    over: Over = None,
    mode: str = "auto",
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
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """The mean of `observable` at time `T` and its gradient.

    Args:
        sde: an `SDE`, a `Map`, or any torchsde model.
        observable: `(paths, d) -> (paths,)` or `(paths, k)`; a `Statistic`; or a dict of those.
        x0: `(d,)`, `(n, d)` for an ensemble with equal weights, a `torch.distributions` object, or
            a tuple or dict of those for a state in parts.
        T: the final time.
        paths: how many paths to run, in place of `tol` and `rtol`.
        tol: the root-mean-square error to reach in every entry of the gradient at `T`, from
            sampling and from every bias together.
        rtol: the error of each entry times its parameter's size, as a share of the largest entry
            times its own. Either tolerance suffices. With neither, this one is 0.02.
        times: earlier times at which to report too, in `Estimate.by_time`.
        wrt: names of parameters or buffers, and "x0". Default: all parameters that require grad.
        over: one parameter's name and some values of it, as `{"rho": [20, 24, 28]}`. The result
            then has a leading axis for them, and `Estimate.by_value` has each one's estimate.
        mode: "tangent", "adjoint", or "auto" for the cheaper.
        breaks: times at which the model jumps, for the steps to land on. Most are found unaided.
        names: as in torchsde, such as `{"drift": "h"}`, to pick other methods of the model.
        estimator: by default, pilots choose the cheapest that applies.
        stepper: if given, the result is for that stepper's chain. By default, one is chosen from
            the model's rates, and the bias of its step is measured and counted.
        check: whether to hold the answer against a plain loop over the model. If the two differ,
            the work is done again by safer methods, or else the call warns.
        seed: by default, drawn from torch's global generator.
        backend: "fused", "torch", or "auto" for the first of them that can run the model.
        progress: whether to show a bar. By default it shows on a terminal.
        writer: a `SummaryWriter`, or a folder for one.
        group: a `torch.distributed` process group whose ranks all make this call and share it.
        max_seconds: when to return the estimate so far.
        checkpoint: a file that keeps the run, and from which the same call resumes.
    """
    arguments = Arguments.among(locals())
    with open_call("sensitivity", arguments) as call:
        if paths is not None and (tol, rtol) != (None, None):
            raise ValueError("give either paths or tol and rtol")
        paths = None if paths is None else whole("paths", paths, 2)
        tolerance = Tolerance.read(tol, rtol)
        T = positive("T", T)
        schedule = sorted({T, *read_times(times, T)})
        model = Model(sde, observable, x0, arguments.rule, names=names, T=T, breaks=breaks)
        problem = examine(model)
        for time in schedule:
            problem.timeline.check_whole("each of times", time)
        check_room(problem, schedule)
        chosen, sweep = read_wrt(wrt, problem), read_over(over, problem)
        given = {"over": sweep.name} if sweep else {}
        call.begin(problem, chosen, Policy(), T=T, times=schedule[:-1], **given)

        def work(call: Call) -> Answer:
            target = _first_paths(call.problem, chosen, paths)
            # With a tol, the bumps are first chosen for a run of some 16 first rounds.
            plan = plan_for(call, schedule, target if paths else 16 * target)
            wanted = None if paths else tolerance.about(call.problem, chosen)
            study = FiniteTime(call, plan, target, schedule if times is not None else [])
            study.watch = lambda: study.report(wanted)
            return study.answer(wanted)

        return response_curve(call, model, sweep, work) if sweep else checked(call, work)


def _first_paths(problem: Problem, wrt: Wrt, paths: int | None) -> int:
    """The paths of the first round, which is the only one if the user gave their number."""
    target = paths or FIRST_ROUND
    if problem.found.rows > 1:  # enough copies of the batch for an error bar
        target = max(32, math.ceil(target / problem.found.rows))
    if wrt.start and len(problem.starts) > 1:
        if paths and target < len(problem.starts):
            raise ValueError("a gradient by x0 needs at least as many paths as starting points")
        target = target if paths else max(target, 4 * len(problem.starts))
    if problem.repeats and len(problem.starts) == 1:  # all paths are the same path
        target = min(target, FIRST_ROUND)
    return target
