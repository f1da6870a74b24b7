"""The long-time average and its gradient."""

from collections.abc import Mapping
from typing import Any

from torchsens.checks.second_attempt import checked
from torchsens.drivers.long_time.long_run import LongRun
from torchsens.drivers.response_curve import Over, read_over, response_curve
from torchsens.errors import auto_or_positive, positive
from torchsens.estimators import Estimator
from torchsens.model import Model, Names, Start, examine, read_wrt
from torchsens.model.compat.graph_break import graph_break
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import Answer, Call, open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.tolerance import Tolerance
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.utils.files import PathLike


@graph_break
def stationary(
    sde: Any,
    observable: Observed,
    x0: Start,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    window: float | str = "auto",
    burn_in: float | str = "auto",
    period: float | None = None,
    wrt: Names = None,
    over: Over = None,
    mode: str = "auto",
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
    """The mean of `observable` in the stationary law, and its gradient.

    If the model has no such law, or the paths do not find it, this warns, and returns
    `converged=False` with infinite errors.

    Args:
        tol: the root-mean-square error to reach in every entry of the gradient, from sampling
            and from every bias together.
        rtol: the same as a share; see `sensitivity`. With neither, it is 0.02.
        window: the lag past which the weight forgets a kick of noise.
        burn_in: how long each path runs from `x0` before it is used. By default, paths start from
            an ensemble that a pilot has brought to the stationary law.
        period: of the model's forcing, if it depends on time. The average is over whole periods.
        estimator: by default, the cheapest of the spring, differences and the pathwise estimator.
        stepper: if given, the result is for that stepper's chain, and its bias is not measured.

    The other arguments are those of `sensitivity`.
    """
    arguments = Arguments.among(locals())
    with open_call("stationary", arguments) as call:
        tolerance = Tolerance.read(tol, rtol)
        lag = auto_or_positive("window", window)
        wait = auto_or_positive("burn_in", burn_in, zero=True)
        period = None if period is None else positive("period", period)
        model = Model(sde, observable, x0, arguments.rule, names=names, period=period)
        problem = examine(model)
        chosen, sweep = read_wrt(wrt, problem), read_over(over, problem)
        given = ({"period": period} if period else {}) | ({"over": sweep.name} if sweep else {})
        call.begin(problem, chosen, Policy(), window=lag, burn_in=wait, **given)

        def work(call: Call) -> Answer:
            run = LongRun(call, call.problem, lag, wait, tolerance.about(call.problem, chosen))

            def report() -> None:
                call.report(run.tolerance.progress(run.summary()), run.estimate)

            run.watch = report
            return run.answer()

        return response_curve(call, model, sweep, work) if sweep else checked(call, work)
