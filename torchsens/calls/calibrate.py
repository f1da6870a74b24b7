"""Fit a model's parameters to data."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from torch.distributions import Distribution

from torchsens import limits
from torchsens.calls.times import read_horizon
from torchsens.driving.arguments import Arguments
from torchsens.driving.call import working
from torchsens.driving.policy import Policy
from torchsens.estimators import FiniteDifference
from torchsens.files import PathLike
from torchsens.fitting.calibration import Calibration
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.data import read_data
from torchsens.problem import Model, Names, Start, examine, read_wrt
from torchsens.problem.fingerprint import digest
from torchsens.process.graph_break import graph_break
from torchsens.results.estimate import Estimate
from torchsens.results.fitted import Fit
from torchsens.statistic import Observed
from torchsens.steppers import Stepper


@graph_break
def calibrate(
    sde: Any,
    observable: Observed,
    x0: Start,
    data: Any,
    *,
    error: Any = None,
    duration: float | None = None,
    prior: Mapping[str, Distribution] | None = None,
    T: float = math.inf,
    wrt: Names = None,
    period: float | None = None,
    breaks: Iterable[float] = (),
    names: Mapping[str, str] | None = None,
    stepper: Stepper | None = None,
    check: bool = True,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
    writer: Any = None,
    group: Any = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
) -> Fit:
    """The parameters at which the model's statistics meet `data`, with their covariance.

    It starts from the model's present parameters, and leaves them as they are until `Fit.apply`.

    Args:
        data: what `measure` gave for the same statistics, or plain values, or a dict of those.
        error: of plain values: their deviations, or the covariance of the flat entries.
        duration: in place of `error`, the length of the record that they came from.
        prior: `torch.distributions` by the names of parameters. Their supports are the bounds.
        T: a finite time, or `math.inf` for long-time averages.
        wrt: the names of the parameters or buffers to fit. Default: all that require grad.

    The other arguments are those of `sensitivity` and `stationary`.
    """
    arguments = Arguments.among(locals() | {"estimator": FiniteDifference()})
    with working("calibrate", arguments) as call:
        T, period = read_horizon(T, period)
        given: dict[str, Any] = {"names": names, "T": T, "breaks": breaks, "period": period}
        recorded = (
            isinstance(data, Estimate) and data.value_covariance is not None and error is None
        )
        problem = examine(Model(sde, observable, x0, arguments.rule, **given, sampled=recorded))
        chosen = read_wrt(wrt, problem)
        if chosen.start or not chosen.size:
            raise ValueError("wrt must be one or more parameters of the model, and not x0")
        if chosen.size > limits.FITTED:
            raise ValueError(
                f"there are {chosen.size:,} entries to fit, and the limit is {limits.FITTED}; for "
                "more, put torchsens.expectation in a training loop"
            )
        space = Coordinates(problem, chosen, prior)
        found = read_data(problem, data, error, duration, int((~space.has_prior).sum()))
        known = [found.value, *([] if found.covariance is None else [found.covariance])]
        laws = space.scattered(4, 0) if prior else space.start
        identity = {"data": [*map(digest, known), found.duration], "prior": digest(laws.float())}
        call.begin(problem, chosen, Policy(), T=T, period=period, **identity)
        return Calibration(call, found, space).fit()
