"""Read the values of statistics and their errors, in the order of the call's own statistics."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.inference.records.rows import is_pandas, read_numbers
from torchsens.model.observables.term import Section
from torchsens.results.estimate import Estimate

_ROUNDING = 1e-6  # of a correlation, in a matrix that came as float32


def read_values(what: str, given: Any, sections: list[Section]) -> tuple[Tensor, Tensor]:
    """The flat entries in the order of `sections`, and the index that each had in `given`."""
    names = [section.name for section in sections]
    if isinstance(given, Estimate):
        places = torch.arange(given.value.numel(), device="cpu")
        theirs = {section.name: (section, places[rows]) for section, rows in given._rows()}
        theirs = theirs or {"": (Section("", tuple(given.value.shape)), places)}
        _check_names(what, names, list(theirs))
        for section in sections:
            _check_same_statistic(section, theirs[section.name][0])
        order = torch.cat([theirs[name][1] for name in names])
        return _finite_numbers(what, given.value).flatten()[order], order
    if is_pandas(given) and given.ndim == 1 and _is_labelled(given, names):
        given = dict(given.items())
    if isinstance(given, Mapping):
        _check_names(what, names, list(given))
        flat = torch.cat(
            [
                _shaped(f"{what}[{section.name!r}]", given[section.name], section)
                for section in sections
            ]
        )
    else:
        whole = (
            sections[0]
            if not names[0]
            else Section("", (sum(section.size for section in sections),))
        )
        flat = _shaped(what, given, whole)
    return flat, torch.arange(len(flat), device="cpu")


def _is_labelled(series: Any, names: list[str]) -> bool:
    return bool(names[0]) and series.index.inferred_type == "string"


def _check_names(what: str, names: list[str], given: list[str]) -> None:
    if set(given) != set(names):
        ours, theirs = ([name for name in each if name] or "no names" for each in (names, given))
        raise ValueError(f"{what} must have the names of the statistics, {ours}, and has {theirs}")


def _check_same_statistic(ours: Section, theirs: Section) -> None:
    of = f" of {ours.name!r}" if ours.name else ""
    if [n for n in ours.shape if n > 1] != [n for n in theirs.shape if n > 1]:
        raise ValueError(f"the data{of} must have shape {ours.shape}, got {theirs.shape}")
    if ours.axis and theirs.axis and not np.allclose(ours.ticks, theirs.ticks, 1e-5, 0, True):
        raise ValueError(f"the data{of} must be of the same statistic, but its {ours.axis}s differ")


def _finite_numbers(what: str, given: Any) -> Tensor:
    numbers = read_numbers(given, what).cpu()
    if numbers.isnan().any():
        raise ValueError(f"{what} must be finite; leave a missing entry out of the statistic")
    return numbers


def _shaped(what: str, given: Any, section: Section) -> Tensor:
    """The flat numbers of one section. A single number serves as the error of every entry."""
    numbers = _finite_numbers(what, given)
    if what.startswith("error") and not numbers.ndim:
        return numbers.repeat(section.size)
    if numbers.squeeze().shape != tuple(n for n in section.shape if n > 1):
        raise ValueError(f"{what} must have shape {section.shape}, got {tuple(numbers.shape)}")
    return numbers.flatten()


def read_error(error: Any, sections: list[Section]) -> Tensor:
    """The covariance of the flat entries, from the user's deviations or covariance."""
    size = sum(section.size for section in sections)
    names = [section.name for section in sections]
    if is_pandas(error) and error.ndim == 2 and _is_labelled(error, names):
        _check_names("error", names, list(error.index))
        error = error.loc[names, names]
    if not isinstance(error, Mapping) and _finite_numbers("error", error).shape == (size, size):
        return _checked_covariance(_finite_numbers("error", error))
    deviations = read_values("error", error, sections)[0]
    return _checked_covariance(torch.diag(deviations * deviations.abs()))


def _checked_covariance(covariance: Tensor) -> Tensor:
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
