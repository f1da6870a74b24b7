"""A result as versioned JSON."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsens.model.observables.term import Section
from torchsens.results.fields import GRADIENTS, SERIES, VALUES, EstimateFields, Level
from torchsens.utils import files

FORMAT, VERSION = "torchsens estimate", 3
_SCALARS = ("paths", "steps", "converged", "backend", "seconds")

Kind = TypeVar("Kind", bound=EstimateFields)


def to_dict(estimate: EstimateFields) -> dict[str, Any]:
    levels = [vars(level) | {"estimate": to_dict(level.estimate)} for level in estimate.levels]
    series = {
        name: [[key, to_dict(member)] for key, member in getattr(estimate, name).items()]
        for name in SERIES
    }
    dtype = str(estimate.value.dtype).split(".")[1]
    data = {"format": FORMAT, "version": VERSION, "dtype": dtype}
    data |= vars(estimate) | series | {"levels": levels}
    data["sections"] = [section._asdict() for section in estimate.sections]
    return encode(data)


def from_dict(kind: type[Kind], data: dict[str, Any], source: object) -> Kind:
    files.check_format(data, FORMAT, VERSION, source)
    try:
        return _decode(kind, data, source)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{source} is a damaged estimate ({error!r})") from error


def encode(item: Any) -> Any:
    """`item` as strict JSON: tensors become lists, and numbers that are not finite, strings."""
    if isinstance(item, Tensor):
        return encode(item.tolist())
    if isinstance(item, dict):
        return {key: encode(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(encode, item))
    return str(item) if isinstance(item, float) and not np.isfinite(item) else item


def decoded(numbers: Any, dtype: str) -> Tensor:
    """The tensor that `encode` wrote as `numbers`."""
    kind = {"float32": torch.float32, "float64": torch.float64}[dtype]
    return torch.from_numpy(np.vectorize(float, "d")(np.array(numbers, dtype=object))).to(kind)


def sections_in(data: dict[str, Any]) -> list[Section]:
    return [
        Section(
            stored["name"],
            tuple(stored["shape"]),
            stored["axis"],
            tuple(map(float, stored["ticks"])),
        )
        for stored in data["sections"]
    ]


def _decode(kind: type[Kind], data: dict[str, Any], source: object) -> Kind:
    def tensor(numbers: Any) -> Tensor:
        return decoded(numbers, data["dtype"])

    def number(item: Any) -> Any:
        return float(item) if item in ("nan", "inf", "-inf") else item

    def level(stored: dict[str, Any]) -> Level:
        given = {f.name: number(stored[f.name]) for f in dataclasses.fields(Level)}
        given["estimate"] = from_dict(kind, stored["estimate"], source)
        return Level(**given)

    fields: dict[str, Any] = {name: data[name] for name in _SCALARS}
    fields |= {name: tensor(data[name]) for name in VALUES}
    fields |= {
        name: {key: tensor(numbers) for key, numbers in data[name].items()} for name in GRADIENTS
    }
    data = {"by_bump": [], "by_value": []} | data  # which earlier versions may lack
    for name in SERIES:
        fields[name] = {float(key): from_dict(kind, member, source) for key, member in data[name]}
    if data["version"] > 1:
        fields["sections"] = sections_in(data)
        if data["value_covariance"] is not None:
            fields["value_covariance"] = tensor(data["value_covariance"])
    return kind(
        **fields,
        settings={name: number(item) for name, item in data["settings"].items()},
        warnings=list(data["warnings"]),
        levels=list(map(level, data["levels"])),
    )
