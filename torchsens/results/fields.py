"""The fields of an `Estimate`, and of each level of `mlmc`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from torchsens.model.observables.term import Section

SERIES = ("by_time", "by_window", "by_sigma", "by_bump", "by_value")
VALUES = ("value", "value_stderr", "value_variance")
GRADIENTS = ("grad", "grad_stderr", "grad_variance", "grad_bias")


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
    estimate: "EstimateFields" = field(repr=False)


@dataclass(frozen=True, repr=False, eq=False)
class EstimateFields:
    """The fields of an `Estimate`, which the table, the plots and the files all read."""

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
    by_time: dict[float, Self] = field(default_factory=dict)
    by_window: dict[float, Self] = field(default_factory=dict)
    by_sigma: dict[float, Self] = field(default_factory=dict)
    by_bump: dict[float, Self] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)  # of a `Statistic`, or of a dict
    value_covariance: Tensor | None = None  # of `measure`: (entries, entries)
    by_value: dict[float, Self] = field(default_factory=dict)  # which the tensors then stack

    def _rows(self) -> Iterator[tuple[Section, slice]]:
        """Each statistic, and its place among the flat entries."""
        first = 0
        for section in self.sections:
            yield section, slice(first, first := first + section.size)

    def _headline(self) -> Entry:
        """The gradient's first entry, or the value's if there is no gradient."""
        entries = list(self._entries(1))
        return next((entry for entry in entries if entry.label.startswith("d/d ")), entries[0])

    def _entries(self, most: int | None = None) -> Iterator[Entry]:
        """The value's entries and then each gradient's, up to `most` of each statistic."""
        for value, point in list(self.by_value.items())[:most]:
            yield from (e._replace(label=f"{e.label} at {value:g}") for e in point._entries(most))
        if self.by_value:
            return
        parts = {"value": (self.value, self.value_stderr, self.value_variance)}
        for name, grad in self.grad.items():
            parts[f"d/d {name}"] = grad, self.grad_stderr[name], self.grad_variance[name]
        named = [(section, rows) for section, rows in self._rows() if section.name]
        for label, whole in parts.items():
            pieces = {label: list(whole)} if not named else {}
            for section, rows in named:
                tensors = [t[rows].reshape((*section.shape, *t.shape[1:])) for t in whole]
                pieces[f"{label} of {section.name}"] = tensors
            for name, tensors in pieces.items():
                columns = (tensor.reshape(-1)[:most].tolist() for tensor in tensors)
                for index, *numbers in zip(np.ndindex(*tensors[0].shape), *columns):
                    yield Entry(name + (str(list(index)) if index else ""), *numbers)
