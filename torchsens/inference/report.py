"""Turn a finished calibration into a `Fit`, and warn of what is in doubt."""

import itertools
import math
import time
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsens.errors import warn
from torchsens.inference.calibration import Calibration
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.posterior.prediction import Predictor
from torchsens.inference.setting import Setting
from torchsens.inference.simulation.planning import checked_plan, for_pilots
from torchsens.model.delay_model import counts_of
from torchsens.model.wrt import split_entry
from torchsens.results.fit import Fit
from torchsens.sampling.simulation import OutOfTime

_MIN_P_VALUE = 1e-4  # the p-value below which a fit does not count as converged
_MAX_NAMED = 3  # how many statistics a warning names; it names twice as many entries
_PANELS, _BAND_ROWS, _BAND_PATHS = 6, 300, 64


def fit_of(calibration: Calibration, setting: Setting) -> Fit:
    call, posterior, space = calibration.call, calibration.posterior, calibration.space
    settings: dict[str, Any] = {"call": "calibrate", "check": "not checked: the fit did not end"}
    is_sound = (
        posterior is not None and not calibration.is_late and _is_sound(calibration, settings)
    )
    if lab := calibration.lab:
        stepper = lab.plan.stepper.with_step(float(f"{lab.simulator().step:.3g}"))
        settings |= {"stepper": repr(stepper), "backend": lab.simulator().backend}
        if counts := counts_of(lab.plan.problem):
            settings["coefficients"] = max(counts)
    settings |= {"rounds": calibration.rounds, "seed": call.run.ledger.seed}
    values, data, capture = calibration.values, calibration.data, call.problem.found.capture
    error_fields = (
        _with_errors(calibration, posterior) if posterior else _without_errors(calibration)
    )
    errors = error_fields["covariance"].diagonal().sqrt()
    like = call.problem.zero
    # The tensor that each unknown is part of, as "sigma" is for "sigma[1]".
    bases = {name: split_entry(name)[0] for name in space.named(values)}
    bases = {name: name if name in capture.names else base for name, base in bases.items()}
    fit = Fit(
        parameters=space.named(values.to(like)),
        stderr=space.named(errors.to(like)),
        converged=bool(posterior and is_sound and not posterior.p_value < _MIN_P_VALUE),
        steps=sum(run.steps for run in [call.run, *(lab.pilot_runs if lab else [])]),
        seconds=time.monotonic() - call.began,
        rejected=calibration.rejected,
        warnings=list(call.warnings),
        settings=settings,
        path=torch.stack([*calibration.path, values[: len(calibration.path[0])]]),
        sections=data.sections,
        statistics=data.labels,
        alternatives=[space.named(other.to(like)) for other in calibration.alternatives],
        outside=[name for name, base in bases.items() if base not in capture.names],
        tensors={name: capture.sources[place] for name, place in capture.names.items()},
        model=Predictor(setting, call.arguments, posterior) if posterior else None,
        **error_fields,
    )
    call.reporter.figure(fit.plot, calibration.rounds)
    return fit


def _is_sound(calibration: Calibration, settings: dict[str, Any]) -> bool:
    """Whether the simulations at the fit can be trusted. The check's result goes in `settings`."""
    assert calibration.lab
    call, plan = calibration.call, calibration.lab.plan
    settings["check"], complaint = "not checked: check=False", plan.problem.found.equilibrium.caveat
    if call.arguments.check:
        outcome = checked_plan(for_pilots(call), plan)
        settings |= outcome.settings
        complaint = outcome.warning or complaint
    if complaint:
        warn(complaint)
    return not complaint


def _without_errors(calibration: Calibration) -> dict[str, Any]:
    """The fields of a `Fit` that has no posterior: infinite variances, and NaN for the model."""
    data, size = calibration.data, len(calibration.values)
    observed = pad(data.observed, (0, len(data.labels) - len(data.observed)), value=math.nan)
    covariance = observed.new_full((size, size), math.nan).fill_diagonal_(math.inf)
    unknown = torch.full_like(observed, math.nan)
    curves = {"data": torch.stack([observed, unknown]), "model": torch.stack([unknown, unknown])}
    misfits = dict.fromkeys(["misfit", "expected_misfit", "p_value"], math.nan)
    return misfits | {"covariance": covariance, "curves": curves}


def _with_errors(calibration: Calibration, posterior: Posterior) -> dict[str, Any]:
    """The fields of a `Fit` that come from its posterior. It also gives that one's warnings."""
    data, space = calibration.data, calibration.space
    _warn_of_misfit(posterior, data.labels)
    _warn_of_free_directions(posterior)
    _warn_of_open_ends(posterior)
    if calibration.alternatives:
        alternative = zip(space.labels[: 2 * _MAX_NAMED], calibration.alternatives[0].tolist())
        warn(
            "other parameters fit the data as well, and the errors leave those out: "
            f"{', '.join(f'{name} = {value:.3g}' for name, value in alternative)}. See "
            "fit.alternatives; a prior or other data can tell them apart"
        )
    model_errors = (
        posterior.linear.fit.scatter.diagonal() / len(posterior.linear.fit.noise)
    ).sqrt()
    influence = space.named(posterior.influence.T)
    return {
        "covariance": posterior.covariance,
        "misfit": posterior.misfit,
        "expected_misfit": posterior.linear.freedom,
        "p_value": posterior.p_value,
        "log_evidence": posterior.log_evidence,
        "influence": {name: numbers.movedim(0, -1) for name, numbers in influence.items()},
        "curves": {
            "data": torch.stack([posterior.linear.observed, posterior.data_errors]),
            "model": torch.stack([posterior.predicted, model_errors]),
        },
        "bands": _bands(posterior),
    }


def _warn_of_misfit(posterior: Posterior, labels: list[str]) -> None:
    if not posterior.is_poor:
        return
    residuals = (posterior.linear.observed - posterior.predicted) / posterior.data_errors
    places = residuals.abs().argsort(descending=True)[:_MAX_NAMED].tolist()
    worst = ", ".join(f"{labels[place]} ({residuals[place]:+.1f} errors)" for place in places)
    cause = f"the misfit is {posterior.misfit:.3g} where {posterior.linear.freedom:.3g} is expected"
    cause = "neighbouring values miss it on the same side" if posterior.has_runs else cause
    widened = f"widened {posterior.widening**0.5:.2g} times"
    if posterior.linear.lab.discrepancy.any():
        widened = "widened by each statistic's miss"
    warn(
        f"the model does not fit the data: {cause} (p = {posterior.p_value:.1g}), so the errors "
        f"are {widened}. The data are furthest from it in {worst}"
    )


def _warn_of_free_directions(posterior: Posterior) -> None:
    if not (unfelt := posterior.linear.unfelt).numel():
        return
    involved = (posterior.shares_of(unfelt) > 0.7) | posterior.is_free
    names = [label for label, is_involved in zip(posterior.space.labels, involved) if is_involved]
    names = names or [posterior.space.labels[int(posterior.shares_of(unfelt).argmax())]]
    warn(
        f"the data do not fix {unfelt.shape[1]} of the ways in which these parameters can change: "
        f"{_listed(names)}. Along those, the errors are the prior's, or infinite"
    )


def _warn_of_open_ends(posterior: Posterior) -> None:
    names = list(itertools.compress(posterior.space.labels, posterior.is_open_ended))
    if names and not posterior.linear.unfelt.numel():
        warn(
            "the data do not fix these parameters on both sides, so their errors are infinite: "
            f"{_listed(names)}"
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[: 2 * _MAX_NAMED]) + " and others" * (len(names) > 2 * _MAX_NAMED)


def _bands(posterior: Posterior) -> dict[str, Tensor]:
    """For a few series, (4, rows): the times, the values, and the ends of the model's 90% band."""
    lab, bands = posterior.linear.lab, {}
    if not (records := lab.data.records):
        return {}
    try:
        paths = lab.recorded(
            posterior.values.expand(min(_BAND_PATHS, lab.simulator().batch), -1), "band"
        )
    except OutOfTime:
        return {}
    by_record = paths.split([len(record.times) for record in records], 1)
    columns = min(_PANELS, paths.shape[2])
    for number in range(0, len(records), math.ceil(len(records) / (_PANELS // columns))):
        record = records[number]
        stride = 1 if record.x0 is None else math.ceil(len(record.times) / _BAND_ROWS)
        rows = slice(0, stride * _BAND_ROWS, stride)  # a long run is much the same throughout
        for column in range(columns):
            simulated = by_record[number][:, rows, column].double().cpu()
            quantiles = simulated.nanquantile(simulated.new_tensor([0.05, 0.95]), 0)
            name = f"record {number}" + f", column {column}" * (paths.shape[2] > 1)
            bands[name] = torch.stack([record.times[rows], record.values[rows, column], *quantiles])
    return bands
