"""The data of a fit, and what is known of their errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens.arrays import as_tensor
from torchsens.errors import positive, warn
from torchsens.problem import Problem
from torchsens.problem.term import Section
from torchsens.records.masks import Windows, restored
from torchsens.results.estimate import Estimate

_ROUNDING = 1e-6  # of a correlation, in a matrix that came as float32
NUGGET = 0.003  # of each variance, added so that an identity's weight stays finite
_WELL_MEASURED = 0.25  # of such luck, past which correlations are too poorly known to lean on
_PHASES = 6  # fewer do not average even the square of a wave and its first harmonic


class Record(NamedTuple):
    """What `measure` has kept of the series."""

    dt: float
    duration: float
    windows: list[Windows]  # of each entry

    @property
    def has_gaps(self) -> bool:
        return not all(own.present.all() for own in set(self.windows))


@dataclass(frozen=True)
class Data:
    """Flat, in float64 on the host. With a `duration`, the model's own records give the errors."""

    value: Tensor
    covariance: Tensor | None  # as given, or as the record itself has it
    duration: float = 0.0  # of the record
    record: Record | None = None
    freedom: float = 1.0  # the degrees of it, in the record's own covariance


def sections_of(problem: Problem) -> list[Section]:
    named = problem.found.named
    return named.sections if named else [Section("", tuple(problem.found.observed))]


def read_data(problem: Problem, data: Any, error: Any, duration: float | None, free: int) -> Data:
    """For a fit with so many entries that no prior holds."""
    sections, averaged = sections_of(problem), problem.model.averaged
    if error is not None and duration is not None:
        raise ValueError("give the data either an error or a duration")
    period = problem.timeline.period
    if duration is not None and (period or not averaged):
        raise ValueError("a duration is for a long-time average with no period; give an error")
    measured = data if isinstance(data, Estimate) else None
    value, order = _flat("data", data, sections)
    record = _record_of(measured.settings, order) if measured else None
    if error is not None:
        return Data(value, _covariance(error, sections), record=record)
    if duration is not None:
        return Data(value, None, positive("duration", duration))
    if not (measured and record) or measured.value_covariance is None:
        raise ValueError(
            "plain data need an `error`, or the `duration` of their record; what `measure` returns "
            "needs neither"
        )
    if not averaged:
        raise ValueError("`measure` gives long-time averages; leave out T, or give an error")
    if not measured.converged:
        warn(f"the data came with a warning: {measured.warnings[0]}")
    own, covariance = measured.settings, measured.value_covariance.double().cpu()
    covariance = covariance[order][:, order]
    freedom = max(1.0, own["degrees_of_freedom"])
    if not period:
        return Data(value, covariance, record.duration, record, freedom)
    # The model's records would lack this one's phases, so its own covariance must serve.
    luck = max(0, len(value) - free) / freedom
    if _PHASES * record.dt > period:
        raise ValueError(
            f"the record must have {_PHASES} rows or more in a period, or give an error"
        )
    return Data(value, _doubted(covariance, value, luck), record=record)


def _record_of(settings: dict[str, Any], order: Tensor) -> Record | None:
    if "windows" not in settings:
        return None
    windows = restored(settings["windows"])
    return Record(settings["dt"], settings["duration"], [windows[n] for n in order.tolist()])


def _doubted(covariance: Tensor, value: Tensor, luck: float) -> Tensor:
    """A measured covariance is too small by luck in some directions, which a fit then leans on.

    The `luck` is the statistics that the fit has to spare, for each degree of freedom.
    """
    factor, nugget = (
        (1 / (1 - 2 * luck), NUGGET if luck else _ROUNDING)
        if luck < _WELL_MEASURED
        else (1, min(1, luck))
    )
    least = nugget * covariance.diagonal() + (_ROUNDING * value) ** 2 + 1e-300
    return factor * covariance + torch.diag(least)


def _flat(what: str, given: Any, sections: list[Section]) -> tuple[Tensor, Tensor]:
    """The entries in the order of the sections, and the places that they had in an estimate."""
    names = [own.name for own in sections]
    if isinstance(given, Estimate):
        places = torch.arange(given.value.numel(), device="cpu")
        theirs = {own.name: (own, places[rows]) for own, rows in given._rows()}
        theirs = theirs or {"": (Section("", tuple(given.value.shape)), places)}
        _check_names(what, names, list(theirs))
        for own in sections:
            _check_like(own, theirs[own.name][0])
        order = torch.cat([theirs[name][1] for name in names])
        return _numbers(what, given.value).flatten()[order], order
    if isinstance(given, Mapping):
        _check_names(what, names, list(given))
        flat = torch.cat(
            [_shaped(f"{what}[{own.name!r}]", given[own.name], own) for own in sections]
        )
    else:
        whole = sections[0] if not names[0] else Section("", (sum(own.size for own in sections),))
        flat = _shaped(what, given, whole)
    return flat, torch.arange(len(flat), device="cpu")


def _check_names(what: str, names: list[str], given: list[str]) -> None:
    if set(given) != set(names):
        ours, theirs = ([name for name in own if name] or "no names" for own in (names, given))
        raise ValueError(f"{what} must have the names of the statistics, {ours}, and has {theirs}")


def _check_like(ours: Section, theirs: Section) -> None:
    of = f" of {ours.name!r}" if ours.name else ""
    if [n for n in ours.shape if n > 1] != [n for n in theirs.shape if n > 1]:
        raise ValueError(f"the data{of} must have shape {ours.shape}, got {theirs.shape}")
    if ours.axis and theirs.axis and not np.allclose(ours.ticks, theirs.ticks, 1e-5, 0, True):
        raise ValueError(f"the data{of} must be of the same statistic, but its {ours.axis}s differ")


def _numbers(what: str, given: Any) -> Tensor:
    try:
        numbers = given if isinstance(given, Tensor) else as_tensor(np.ma.asarray(given, float))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must hold real numbers, got {given!r}") from error
    if not numbers.isfinite().all():
        raise ValueError(f"{what} must be finite; leave a missing entry out of the statistic")
    return numbers.detach().double().cpu()


def _shaped(what: str, given: Any, section: Section) -> Tensor:
    numbers = _numbers(what, given)
    if what.startswith("error") and not numbers.ndim:
        return numbers.repeat(section.size)
    if numbers.squeeze().shape != tuple(n for n in section.shape if n > 1):
        raise ValueError(f"{what} must have shape {section.shape}, got {tuple(numbers.shape)}")
    return numbers.flatten()


def _covariance(error: Any, sections: list[Section]) -> Tensor:
    size = sum(own.size for own in sections)
    if not isinstance(error, Mapping) and _numbers("error", error).shape == (size, size):
        return _checked(_numbers("error", error))
    deviations = _flat("error", error, sections)[0]
    return _checked(torch.diag(deviations * deviations.abs()))


def _checked(covariance: Tensor) -> Tensor:
    deviations = covariance.diagonal().clamp(min=0).sqrt()
    correlation = covariance / torch.outer(deviations, deviations)
    if not (
        (deviations > 0).all()
        and (correlation - correlation.T).abs().max() < 10 * _ROUNDING
        and torch.linalg.eigvalsh(correlation)[0] > 1e-12
    ):
        raise ValueError(
            "error must be positive deviations, or a symmetric and positive definite covariance"
        )
    return (covariance + covariance.T) / 2
