"""The numbers of a result."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

SERIES = ("by_time", "by_window", "by_sigma", "by_bump")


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
    estimate: "Record" = field(repr=False)


@dataclass(frozen=True, repr=False, eq=False)
class Record:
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

    def _entries(self, most: int | None = None) -> Iterator[Entry]:
        """The value's entries and then each gradient's, up to `most` of each."""
        parts = {"value": (self.value, self.value_stderr, self.value_variance)}
        for name, grad in self.grad.items():
            parts[f"d/d {name}"] = grad, self.grad_stderr[name], self.grad_variance[name]
        for label, tensors in parts.items():
            columns = (tensor.reshape(-1)[:most].tolist() for tensor in tensors)
            for index, *numbers in zip(np.ndindex(*tensors[0].shape), *columns):
                yield Entry(label + (str(list(index)) if index else ""), *numbers)
