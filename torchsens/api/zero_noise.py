"""The deterministic limit, by extrapolation from several noise levels."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor

from torchsens.checks.second_attempt import checked
from torchsens.drivers.extrapolation.limit import limit
from torchsens.errors import positive
from torchsens.estimators import Estimator
from torchsens.model import Model, Names, Start, examine, read_wrt
from torchsens.model.capture.torchsde_methods import read_names
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.time.timeline import read_breaks
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import open_call
from torchsens.sampling.call.policy import Policy
from torchsens.sampling.tolerance import Tolerance
from torchsens.sde import SDE, AdditiveNoise, Map, has_delay
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.utils.files import PathLike


@graph_break
def zero_noise(
    drift: Callable[..., Tensor],
    observable: Observed,
    x0: Start,
    *,
    sigmas: Iterable[float],
    tol: float | None = None,
    rtol: float | None = None,
    power: float = 2,
    T: float = math.inf,
    wrt: Names = None,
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
    """A statistic of dx/dt = drift(x) and its gradient, as the limit of small added noise.

    Fits a polynomial in σ^`power` through the levels, and reads it at zero. The error counts how
    far that is from a run with no noise. If the gap is too large for `tol`, that run is the answer.
    `by_sigma` and `settings["weights"]` always give the plain extrapolation.

    Args:
        drift: a module or function of the state; `wrt` uses its own names. A stock model stands
            for its drift.
        sigmas: the noise levels, all different. One level is no extrapolation.
        tol: the error to reach in every entry of the gradient: that of `stationary` for the
            long-time average, and that of `sensitivity` for a finite `T`.
        rtol: the same as a share; see `sensitivity`. With neither, it is 0.02.
        power: 2 suits small noise; 1 is the paper's.
        T: a finite time, at which the levels share their Brownian motion, or `math.inf`.

    The other arguments are those of `sensitivity`.
    """
    arguments = Arguments.among(locals())
    with open_call("zero_noise", arguments) as call:
        tolerance, power = Tolerance.read(tol, rtol), positive("power", power)
        T = math.inf if math.inf == T else positive("T", T)
        if not isinstance(sigmas, Iterable):
            raise TypeError(f"sigmas must be a list of noise levels, got {sigmas!r}")
        levels = sorted(positive("each of sigmas", sigma) for sigma in sigmas)
        if not levels or len(set(levels)) < len(levels):
            raise ValueError(f"sigmas must be one or more different noise levels, got {levels}")
        if isinstance(drift, Map):
            raise ValueError(
                "zero_noise takes the drift of a differential equation; for a Map with no noise, "
                "give it sigma=0 and use `stationary`"
            )
        if has_delay(drift):
            raise ValueError(
                "zero_noise does not measure the bias of a delay; give the model sigma=0, and use "
                "`stationary` or `sensitivity`"
            )
        if set(picked := read_names(names, drift)) - {"f"}:
            raise ValueError("zero_noise adds noise of its own, so names may pick only the drift")
        field = picked.get("f", drift.f if isinstance(drift, SDE) else drift)
        shape = drift.shapes or drift.shape if isinstance(drift, AdditiveNoise) else None
        given: dict[str, Any] = {"T": T, "breaks": read_breaks(breaks), "owner": drift}
        noiseless, *problems = [
            examine(Model(SDE(field, s, shape), observable, x0, arguments.rule, level=s, **given))
            for s in (0.0, *levels)
        ]
        lowest = problems[0]
        chosen = read_wrt(wrt, lowest)
        if math.isfinite(T):
            arguments.require_bump("zero_noise")
        # The levels must share their method, and at a finite T their stepper too.
        policy = Policy(rivals=False, differences=False, exponential=math.isinf(T))
        call.begin(lowest, chosen, policy, T=T, sigmas=levels, power=power)
        noisy, tolerance = dict(zip(levels, problems)), tolerance.about(lowest, chosen)
        return checked(
            call, lambda call: limit(call, noiseless, noisy, power, tolerance), redo=False
        )
