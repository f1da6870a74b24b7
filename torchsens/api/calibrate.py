"""Fit a model's parameters to data."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from torchsens.api.times import read_horizon
from torchsens.inference.calibration import Calibration
from torchsens.inference.parameters.coordinates import blocks_of, read_priors
from torchsens.inference.report import fit_of
from torchsens.inference.setting import Setting
from torchsens.inference.simulation.instrument import Instrument
from torchsens.inference.summaries.data import Data, Recorded, records_in
from torchsens.inference.summaries.stated_statistics import read_stated
from torchsens.model import NOTHING, Names, Start
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.fingerprint import digest
from torchsens.results.fit import Fit
from torchsens.sampling.call.arguments import Arguments
from torchsens.sampling.call.call import Call, open_call
from torchsens.sampling.call.policy import Policy
from torchsens.statistic import Observed
from torchsens.steppers import Stepper
from torchsens.utils.files import PathLike
from torchsens.warmup.delays import resolving_delays


@graph_break
def calibrate(
    sde: Any,
    observable: Observed,
    x0: Start,
    data: Any,
    *,
    summary: Callable[[list[Tensor]], Tensor] | None = None,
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
    """The parameters at which the model makes data like `data`, with their errors.

    It starts from the model's present parameters, and leaves them as they are until `Fit.apply`.

    Args:
        observable: for records, what the instrument reads, which may draw random numbers. For
            other data, the statistics that they are values of.
        data: a `Record` or a list of them, what `measure` gave, or plain values, alone or by name.
        summary: of records. It takes a list with one `(batch, rows, k)` tensor for each record, and
            returns `(batch, statistics)`. By default, one is chosen.
        error: of plain values: their deviations, or the covariance of the flat entries.
        duration: in place of `error`, the length of the record that they came from.
        prior: `torch.distributions` by the names in `wrt`. Their supports are the bounds.
        T: of plain values: a finite time, or `math.inf` for long-time averages.
        wrt: names of parameters or buffers, of single entries such as "sigma[1]", and "x0".
            Default: all parameters that require grad.
        period: of the model's forcing, which is then in phase with each record's times.

    The other arguments are those of `sensitivity` and `stationary`.
    """
    arguments = Arguments.among(locals() | {"estimator": None})
    with open_call("calibrate", arguments) as call:
        T, period = read_horizon(T, period)
        setting = Setting.of(sde, observable, x0, wrt, period, breaks, names)
        records = list(map(setting.started, records_in(data)))
        if records and not (error is None and duration is None and math.inf == T):
            raise ValueError(
                "a Record has its own times and noise; leave out T, error and duration"
            )
        if summary is not None and not records:
            raise ValueError("summary is for a Record; other data are a summary already")
        T = setting.horizon(records) if records else T
        problem, unknowns, placement = setting.examined(call, T, records)
        instrument, fitted_start = Instrument(problem, placement.wrt), setting.fits_start
        observed: Data
        if records:
            observed = Recorded(records, instrument, summary, period, x0 if fitted_start else None)
        else:
            observed = read_stated(instrument, x0, data, error, duration, fitted_start)
        noise = "noise" if "noise" not in problem.found.capture.names else "record.noise"
        priors = read_priors(prior, [u.name for u in unknowns] + [noise] * observed.may_have_noise)
        blocks = blocks_of(problem, unknowns, priors)
        digests = [digest(block.prior.draws.float()) for block in blocks if block.prior]
        digests += [noise] * (noise in priors)
        identity = {"data": observed.identity, "prior": digests, "wrt": [u.name for u in unknowns]}
        call.begin(problem, NOTHING, Policy(), T=T, period=period, **identity)

        def work(call: Call) -> Fit:
            calibration = Calibration(call, observed, placement, blocks, noise, priors.get(noise))
            calibration.run()
            return fit_of(calibration, setting)

        return resolving_delays(call, work)
