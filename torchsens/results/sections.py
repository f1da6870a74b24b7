"""Pick one statistic out of a result, and stack the points of a response curve into one."""

from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchsens.results.fields import GRADIENTS, SERIES, VALUES, EstimateFields

Kind = TypeVar("Kind", bound=EstimateFields)


def section(estimate: Kind, name: str) -> Kind:
    """The result for one statistic of a dict, with the whole run's settings and warnings."""
    if estimate.by_value:
        points: dict[float, Any] = {
            value: section(point, name) for value, point in estimate.by_value.items()
        }
        return replace(stacked(points), settings=estimate.settings, warnings=estimate.warnings)
    rows = dict(estimate._rows())
    found = next((part for part in rows if part.name and part.name == name), None)
    if found is None:
        known = ", ".join(repr(part.name) for part in rows if part.name)
        raise KeyError(f"no statistic is called {name!r}; " + (known or "this is not of a dict"))

    def picked(numbers: Tensor) -> Tensor:
        return numbers[rows[found]].reshape((*found.shape, *numbers.shape[1:]))

    fields: dict = {field: picked(getattr(estimate, field)) for field in VALUES}
    for field in GRADIENTS:
        fields[field] = {key: picked(tensor) for key, tensor in getattr(estimate, field).items()}
    for field in SERIES:
        fields[field] = {
            key: section(member, name) for key, member in getattr(estimate, field).items()
        }
    fields["levels"] = [
        replace(level, estimate=section(level.estimate, name)) for level in estimate.levels
    ]
    if estimate.value_covariance is not None:
        fields["value_covariance"] = estimate.value_covariance[rows[found], rows[found]]
    if windows := estimate.settings.get("windows"):
        picked_windows = windows | {"entries": windows["entries"][rows[found]]}
        fields["settings"] = estimate.settings | {"windows": picked_windows}
    return replace(estimate, **fields, sections=[found._replace(name="")])


def stacked(by_value: dict[float, Kind]) -> Kind:
    """The points along a leading axis, with their costs added up. It has converged if all have."""
    first, points = next(iter(by_value.values())), by_value.values()
    fields: dict = {name: torch.stack([getattr(p, name) for p in points]) for name in VALUES}
    for name in GRADIENTS:
        fields[name] = {k: torch.stack([getattr(p, name)[k] for p in points]) for k in first.grad}
    for name in ("paths", "steps", "seconds"):
        fields[name] = sum(getattr(point, name) for point in points)
    fields["converged"] = all(point.converged for point in points)
    fields["backend"] = max(points, key=lambda point: point.paths).backend
    fields |= {"sections": first.sections, "by_value": by_value}
    return type(first)(**fields)
