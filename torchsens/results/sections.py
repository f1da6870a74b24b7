"""The parts of a result that is of several statistics."""

from dataclasses import replace
from typing import TypeVar

from torch import Tensor

from torchsens.results.fields import GRADIENTS, SERIES, VALUES, EstimateFields

Kind = TypeVar("Kind", bound=EstimateFields)


def section(record: Kind, name: str) -> Kind:
    """The record of one statistic of a dict, with the run's own settings and warnings."""
    rows = dict(record._rows())
    found = next((own for own in rows if own.name and own.name == name), None)
    if found is None:
        known = ", ".join(repr(own.name) for own in rows if own.name)
        raise KeyError(f"no statistic is called {name!r}; " + (known or "this is not of a dict"))

    def picked(numbers: Tensor) -> Tensor:
        return numbers[rows[found]].reshape((*found.shape, *numbers.shape[1:]))

    fields: dict = {field: picked(getattr(record, field)) for field in VALUES}
    for field in GRADIENTS:
        fields[field] = {key: picked(own) for key, own in getattr(record, field).items()}
    for field in SERIES:
        fields[field] = {key: section(own, name) for key, own in getattr(record, field).items()}
    fields["levels"] = [replace(own, estimate=section(own.estimate, name)) for own in record.levels]
    if record.value_covariance is not None:
        fields["value_covariance"] = record.value_covariance[rows[found], rows[found]]
    if windows := record.settings.get("windows"):
        own = windows | {"entries": windows["entries"][rows[found]]}
        fields["settings"] = record.settings | {"windows": own}
    return replace(record, **fields, sections=[found._replace(name="")])
