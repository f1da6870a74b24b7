"""Turn a finished calibration into a `Fit`, and say what is in doubt."""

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
from torchsens.model.wrt import split_entry
from torchsens.results.fit import Fit
from torchsens.sampling.simulation import OutOfTime

_REJECTED = 1e-4  # the p-value below which a fit does not count as converged
_NAMED = 3  # statistics, directions or entries, in a warning
_PANELS, _BAND_ROWS, _BAND_PATHS = 6, 300, 64


def fit_of(calibration: Calibration, setting: Setting) -> Fit:
    call, found, space = calibration.call, calibration.posterior, calibration.space
    settings: dict[str, Any] = {"call": "calibrate", "check": "not checked: the fit did not end"}
    is_sound = found is not None and not calibration.is_late and _is_sound(calibration, settings)
    if lab := calibration.lab:
        stepper = lab.plan.stepper.with_step(float(f"{lab.simulator().step:.3g}"))
        settings |= {"stepper": repr(stepper), "backend": lab.simulator().backend}
    settings |= {"rounds": calibration.rounds, "seed": call.run.ledger.seed}
    values, data, capture = calibration.values, calibration.data, call.problem.found.capture
    numbers = _with_errors(calibration, found) if found else _without_errors(calibration)
    errors = numbers["covariance"].diagonal().sqrt()
    like = call.problem.zero
    wholes = {name: split_entry(name)[0] for name in space.named(values)}
    wholes = {name: name if name in capture.names else whole for name, whole in wholes.items()}
    fit = Fit(
        parameters=space.named(values.to(like)),
        stderr=space.named(errors.to(like)),
        converged=bool(found and is_sound and not found.p_value < _REJECTED),
        steps=sum(run.steps for run in [call.run, *(lab.pilot_runs if lab else [])]),
        seconds=time.monotonic() - call.began,
        rejected=calibration.rejected,
        warnings=list(call.warnings),
        settings=settings,
        path=torch.stack([*calibration.path, values[: len(calibration.path[0])]]),
        sections=data.sections,
        statistics=data.labels,
        alternatives=[space.named(other.to(like)) for other in calibration.alternatives],
        outside=[name for name, whole in wholes.items() if whole not in capture.names],
        tensors={name: capture.sources[place] for name, place in capture.names.items()},
        model=Predictor(setting, call.arguments, found) if found else None,
        **numbers,
    )
    call.reporter.figure(fit.plot, calibration.rounds)
    return fit


def _is_sound(calibration: Calibration, settings: dict[str, Any]) -> bool:
    """Whether the simulations at the fit can be trusted."""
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
    data, size = calibration.data, len(calibration.values)
    observed = pad(data.observed, (0, len(data.labels) - len(data.observed)), value=math.nan)
    covariance = observed.new_full((size, size), math.nan).fill_diagonal_(math.inf)
    unknown = torch.full_like(observed, math.nan)
    curves = {"data": torch.stack([observed, unknown]), "model": torch.stack([unknown, unknown])}
    misfits = dict.fromkeys(["misfit", "expected_misfit", "p_value"], math.nan)
    return misfits | {"covariance": covariance, "curves": curves}


def _with_errors(calibration: Calibration, found: Posterior) -> dict[str, Any]:
    data, space = calibration.data, calibration.space
    _warn_of_misfit(found, data.labels)
    _warn_of_freedom(found)
    if calibration.alternatives:
        other = zip(space.labels[: 2 * _NAMED], calibration.alternatives[0].tolist())
        warn(
            "other parameters fit the data as well, and the errors leave those out: "
            f"{', '.join(f'{name} = {value:.3g}' for name, value in other)}. See "
            "fit.alternatives; a prior or other data can tell them apart"
        )
    model_errors = (found.linear.fit.scatter.diagonal() / len(found.linear.fit.noise)).sqrt()
    influence = space.named(found.influence.T)
    return {
        "covariance": found.covariance,
        "misfit": found.misfit,
        "expected_misfit": found.linear.freedom,
        "p_value": found.p_value,
        "log_evidence": found.log_evidence,
        "influence": {name: numbers.movedim(0, -1) for name, numbers in influence.items()},
        "curves": {
            "data": torch.stack([found.linear.observed, found.data_errors]),
            "model": torch.stack([found.predicted, model_errors]),
        },
        "bands": _bands(found),
    }


def _warn_of_misfit(found: Posterior, labels: list[str]) -> None:
    if not found.is_poor:
        return
    gaps = (found.linear.observed - found.predicted) / found.data_errors
    places = gaps.abs().argsort(descending=True)[:_NAMED].tolist()
    worst = ", ".join(f"{labels[place]} ({gaps[place]:+.1f} errors)" for place in places)
    cause = f"the misfit is {found.misfit:.3g} where {found.linear.freedom:.3g} is expected"
    cause = "neighbouring values miss it on the same side" if found.has_runs else cause
    widened = f"widened {found.widening**0.5:.2g} times"
    if found.linear.lab.discrepancy.any():
        widened = "widened by each statistic's miss"
    warn(
        f"the model does not fit the data: {cause} (p = {found.p_value:.1g}), so the errors are "
        f"{widened}. The data are furthest from it in {worst}"
    )


def _warn_of_freedom(found: Posterior) -> None:
    if not (unfelt := found.linear.unfelt).numel():
        return
    involved = (found.shares_of(unfelt) > 0.7) | found.is_free
    names = [label for label, is_in in zip(found.space.labels, involved) if is_in]
    names = names or [found.space.labels[int(found.shares_of(unfelt).argmax())]]
    listed = ", ".join(names[: 2 * _NAMED]) + " and others" * (len(names) > 2 * _NAMED)
    warn(
        f"the data do not fix {unfelt.shape[1]} of the ways in which these parameters can change: "
        f"{listed}. Along those, the errors are the prior's, or infinite"
    )


def _bands(found: Posterior) -> dict[str, Tensor]:
    """For a few series, (4, rows): the times, the values, and the ends of the model's 90% band."""
    lab, bands = found.linear.lab, {}
    if not (records := lab.data.records):
        return {}
    try:
        paths = lab.recorded(
            found.values.expand(min(_BAND_PATHS, lab.simulator().batch), -1), "band"
        )
    except OutOfTime:
        return {}
    parts = paths.split([len(record.times) for record in records], 1)
    columns = min(_PANELS, paths.shape[2])
    for number in range(0, len(records), math.ceil(len(records) / (_PANELS // columns))):
        record = records[number]
        stride = 1 if record.x0 is None else math.ceil(len(record.times) / _BAND_ROWS)
        rows = slice(0, stride * _BAND_ROWS, stride)  # a long run is much the same throughout
        for column in range(columns):
            simulated = parts[number][:, rows, column].double().cpu()
            ends = simulated.nanquantile(simulated.new_tensor([0.05, 0.95]), 0)
            name = f"record {number}" + f", column {column}" * (paths.shape[2] > 1)
            bands[name] = torch.stack([record.times[rows], record.values[rows, column], *ends])
    return bands
