"""A result as versioned JSON."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsens import files
from torchsens.results.record import SERIES, Level, Record

FORMAT, VERSION = "torchsens estimate", 1
_SCALARS = ("paths", "steps", "converged", "backend", "seconds")
_GRADIENTS = ("grad", "grad_stderr", "grad_variance", "grad_bias")

Kind = TypeVar("Kind", bound=Record)


def to_dict(record: Record) -> dict[str, Any]:
    levels = [vars(level) | {"estimate": to_dict(level.estimate)} for level in record.levels]
    series = {n: [[key, to_dict(own)] for key, own in getattr(record, n).items()] for n in SERIES}
    head = {"format": FORMAT, "version": VERSION, "dtype": str(record.value.dtype).split(".")[1]}
    data = head | vars(record) | series | {"levels": levels}
    return _encode({name: own for name, own in data.items() if name != "by_bump" or own})


def from_dict(kind: type[Kind], data: dict[str, Any], source: object) -> Kind:
    files.check_format(data, FORMAT, VERSION, source)
    try:
        return _decode(kind, data, source)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{source} is a damaged estimate ({error!r})") from error


def _encode(item: Any) -> Any:
    if isinstance(item, Tensor):
        return _encode(item.tolist())
    if isinstance(item, dict):
        return {key: _encode(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_encode, item))
    return str(item) if isinstance(item, float) and not np.isfinite(item) else item


def _decode(kind: type[Kind], data: dict[str, Any], source: object) -> Kind:
    dtype = {"float32": torch.float32, "float64": torch.float64}[data["dtype"]]

    def tensor(numbers: Any) -> Tensor:
        return torch.tensor(np.vectorize(float, "d")(np.array(numbers, dtype=object)), dtype=dtype)

    def number(item: Any) -> Any:
        return float(item) if item in ("nan", "inf", "-inf") else item

    def level(own: dict[str, Any]) -> Level:
        given = {f.name: number(own[f.name]) for f in dataclasses.fields(Level)}
        given["estimate"] = from_dict(kind, own["estimate"], source)
        return Level(**given)

    fields: dict[str, Any] = {name: data[name] for name in _SCALARS}
    fields |= {name: tensor(data[name]) for name in ("value", "value_stderr", "value_variance")}
    fields |= {name: {key: tensor(own) for key, own in data[name].items()} for name in _GRADIENTS}
    data = {"by_bump": []} | data  # which is written only if there is one
    for name in SERIES:
        fields[name] = {float(key): from_dict(kind, own, source) for key, own in data[name]}
    return kind(
        **fields,
        settings={name: number(item) for name, item in data["settings"].items()},
        warnings=list(data["warnings"]),
        levels=list(map(level, data["levels"])),
    )
