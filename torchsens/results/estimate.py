"""The result of every call but `expectation`."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens import files
from torchsens.results import plots, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "torchsens estimate", 1
_SCALARS = ("paths", "steps", "converged", "backend", "seconds")
_GRADIENTS = ("grad", "grad_stderr", "grad_variance", "grad_bias")
_SERIES = ("by_time", "by_window", "by_sigma")


class Entry(NamedTuple):
    """One number of an estimate."""

    label: str
    mean: float
    stderr: float
    variance: float


@dataclass(frozen=True)
class Level:
    """One level of `mlmc`: a plain run on level 0, and fine less coarse above it.

    `mean`, `variance` and `kurtosis` are of the entry with the largest error, which the estimate's
    `settings["leading"]` names. `estimate` has all the entries.
    """

    step: float
    paths: int
    mean: float
    variance: float
    cost: float  # path-steps for each sample
    kurtosis: float
    consistency: float  # the largest disagreement with the level below, in standard errors
    weight_mean: float  # of the likelihood ratios; 1 but for sampling error
    weight_ess: float  # their effective sample size, in paths
    estimate: "Estimate" = field(repr=False)


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A statistic and its gradient, with their errors.

    A gradient has the shape of the observable followed by the shape of the parameter. The standard
    errors are root-mean-square: they hold the sampling error and `grad_bias`, the bias that the
    call has measured. Variances are of one path's sample.
    """

    value: Tensor
    value_stderr: Tensor
    value_variance: Tensor
    grad: dict[str, Tensor]
    grad_stderr: dict[str, Tensor]
    grad_variance: dict[str, Tensor]
    grad_bias: dict[str, Tensor]
    paths: int
    steps: int
    converged: bool
    backend: str
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    by_time: dict[float, "Estimate"] = field(default_factory=dict)
    by_window: dict[float, "Estimate"] = field(default_factory=dict)
    by_sigma: dict[float, "Estimate"] = field(default_factory=dict)

    def __repr__(self) -> str:
        return table.render(self)

    def _entries(self, most: int | None = None) -> Iterator[Entry]:
        """The value's entries and then each gradient's, up to `most` of each."""
        parts = {"value": (self.value, self.value_stderr, self.value_variance)}
        for name, grad in self.grad.items():
            parts[f"d/d {name}"] = grad, self.grad_stderr[name], self.grad_variance[name]
        for label, tensors in parts.items():
            columns = (tensor.reshape(-1)[:most].tolist() for tensor in tensors)
            for index, *numbers in zip(np.ndindex(*tensors[0].shape), *columns):
                yield Entry(label + (str(list(index)) if index else ""), *numbers)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the levels, or of the estimate against time, window or noise."""
        return plots.draw(self)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite is the string "nan", "inf" or "-inf"."""
        levels = [vars(level) | {"estimate": level.estimate.to_dict()} for level in self.levels]
        series = {
            name: [[key, own.to_dict()] for key, own in getattr(self, name).items()]
            for name in _SERIES
        }
        head = {"format": FORMAT, "version": VERSION, "dtype": str(self.value.dtype).split(".")[1]}
        return _encode(head | vars(self) | series | {"levels": levels})

    @staticmethod
    def from_dict(data: dict[str, Any], source: object = "the data") -> "Estimate":
        """The inverse of `to_dict`, with tensors on the CPU."""
        files.check_format(data, FORMAT, VERSION, source)
        try:
            return _decode(data, source)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{source} is a damaged estimate ({error!r})") from error

    def save(self, path: files.PathLike) -> None:
        files.write_json(path, self.to_dict())

    @staticmethod
    def load(path: files.PathLike) -> "Estimate":
        return Estimate.from_dict(files.read_json(path), path)


def _encode(item: Any) -> Any:
    if isinstance(item, Tensor):
        return _encode(item.tolist())
    if isinstance(item, dict):
        return {key: _encode(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return list(map(_encode, item))
    return str(item) if isinstance(item, float) and not np.isfinite(item) else item


def _decode(data: dict[str, Any], source: object) -> Estimate:
    dtype = {"float32": torch.float32, "float64": torch.float64}[data["dtype"]]

    def tensor(numbers: Any) -> Tensor:
        return torch.tensor(np.vectorize(float, "d")(np.array(numbers, dtype=object)), dtype=dtype)

    def number(item: Any) -> Any:
        return float(item) if item in ("nan", "inf", "-inf") else item

    def level(own: dict[str, Any]) -> Level:
        given = {f.name: number(own[f.name]) for f in dataclasses.fields(Level)}
        given["estimate"] = Estimate.from_dict(own["estimate"], source)
        return Level(**given)

    fields: dict[str, Any] = {name: data[name] for name in _SCALARS}
    fields |= {name: tensor(data[name]) for name in ("value", "value_stderr", "value_variance")}
    fields |= {name: {key: tensor(own) for key, own in data[name].items()} for name in _GRADIENTS}
    for name in _SERIES:
        fields[name] = {float(key): Estimate.from_dict(own, source) for key, own in data[name]}
    return Estimate(
        **fields,
        settings={name: number(item) for name, item in data["settings"].items()},
        warnings=list(data["warnings"]),
        levels=list(map(level, data["levels"])),
    )
