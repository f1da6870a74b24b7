"""The result of `calibrate`."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from torchsens.errors import whole
from torchsens.model.capture.tensors import as_real
from torchsens.model.compat.graph_break import graph_break
from torchsens.model.observables.term import Section
from torchsens.model.wrt import split_entry
from torchsens.results import storage, table
from torchsens.results.plots import fit as plots
from torchsens.utils import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "torchsens fit", 2
# A file of version 1 lacks these fields, which then have their defaults.
_NEW_IN_2 = "statistics", "influence", "alternatives", "log_evidence", "bands", "outside", "draws"
_UNSTORED = ("tensors", "model")  # fields that no file holds
_MOST_ROWS = 24  # in the table
_STORED_NUMBERS, _STORED_DRAWS = 2**16, 1000


class FittedModel(Protocol):
    def sample(self, count: int, generator: torch.Generator | None) -> Tensor: ...

    def predict(self, times: Any, count: int, x0: Any, given: Any, seed: int | None) -> Tensor: ...


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Parameters with their errors, which hold those of the data and of the simulation.

    Attributes:
        parameters: the fitted values, by name.
        stderr: their errors, by name.
        covariance: of all entries, taken flat in the order of `parameters`.
        misfit: the weighted sum of squares that is left.
        expected_misfit: its mean if the model were right.
        p_value: the chance of so large a misfit if the model were right.
        converged: whether the search ended, and the errors can be trusted.
        warnings: all that the call warned of.
        statistics: the names of the statistics that were matched.
        influence: how far one deviation of each statistic moves each parameter, in its errors.
        alternatives: other sets of parameters that fit as well.
        log_evidence: for comparing models that have priors, on the same data and summary.
        steps: the cost in path-steps.
        seconds: the time that the call took.
        rejected: the rounds that blew up, or that made the misfit worse.
        path: `(rounds, entries)`, the parameters on their way.
        settings: what was chosen, and what came of the check.
    """

    parameters: dict[str, Tensor]
    stderr: dict[str, Tensor]
    covariance: Tensor
    misfit: float
    expected_misfit: float
    p_value: float
    converged: bool
    steps: int
    seconds: float
    rejected: int
    warnings: list[str]
    settings: dict[str, Any]
    path: Tensor
    sections: list[Section]
    curves: dict[str, Tensor]  # "data" and "model": (2, k), the statistics and their errors
    statistics: list[str] = field(default_factory=list)  # their k names
    influence: dict[str, Tensor] = field(default_factory=dict)  # (*shape, k)
    alternatives: list[dict[str, Tensor]] = field(default_factory=list)
    log_evidence: float = math.nan
    bands: dict[str, Tensor] = field(default_factory=dict)  # of a few records, for the plot
    outside: list[str] = field(default_factory=list)  # what was fitted and is not in the model
    draws: Tensor | None = None  # (n, entries): what a stored fit has in place of its model
    tensors: dict[str, Tensor] = field(default_factory=dict)  # the model's, which `apply` sets
    model: FittedModel | None = None

    def apply(self, model: nn.Module | None = None) -> None:
        """Set the parameters: of the model that was fitted, or by their names in `model`."""
        named = self.tensors
        if model is not None:
            named = dict([*model.named_parameters(), *model.named_buffers()])
        values = {name: v for name, v in self.parameters.items() if name not in self.outside}
        with torch.no_grad():
            targets = [_target(named, name, value) for name, value in values.items()]
            for target, value in zip(targets, values.values()):
                target.copy_(value)

    def sample(self, n: int, *, seed: int | None = None) -> dict[str, Tensor]:
        """`n` draws from the posterior, by name, each `(n, *shape)`. A `seed` repeats them.

        A stored fit picks among up to 1,000.
        """
        generator = None if seed is None else torch.Generator().manual_seed(whole("seed", seed, 0))
        flat = self._draw(whole("n", n, 1), generator)
        if flat is None:
            raise ValueError("this fit has no errors to draw from, or was stored with no draws")
        parts = flat.split([value.numel() for value in self.parameters.values()], 1)
        pairs = zip(self.parameters.items(), parts)
        return {name: part.reshape(-1, *value.shape).to(value) for (name, value), part in pairs}

    def _draw(self, count: int, generator: torch.Generator | None) -> Tensor | None:
        """(count, entries), from the model or else from the stored draws; None with neither."""
        if self.model:
            return self.model.sample(count, generator)
        if self.draws is None:
            return None
        order = torch.randperm(len(self.draws), generator=generator, device="cpu")
        return self.draws[order.repeat(math.ceil(count / len(order)))[:count]]

    @graph_break
    def predict(
        self, times: Any, n: int, *, x0: Any = None, given: Any = None, seed: int | None = None
    ) -> Tensor:
        """What the instrument would record, `(len(times), n, k)`. Each path has its own draw.

        Args:
            times: those of the readings.
            n: the number of paths.
            x0: the state at time 0. With none, the system has long been running, or starts from
                the call's own if the fit had no long run.
            given: the conditions, as in a `Record`.
            seed: fixes the draws and the paths.
        """
        if not self.model:
            raise ValueError(
                "this fit has no errors to draw from, or was loaded and so has no model; use "
                "fit.apply(model) and torchsens.simulate"
            )
        return self.model.predict(times, whole("n", n, 1), x0, given, seed)

    def _labels(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name, value in self.parameters.items()
            for index in np.ndindex(*value.shape)
        ]

    def __repr__(self) -> str:
        flat = ([t.flatten() for t in each.values()] for each in (self.parameters, self.stderr))
        pairs = zip(self._labels(), *(torch.cat(tensors).tolist() for tensors in flat))
        rows = [[label, *table.digits(*numbers)] for label, *numbers in pairs]
        lines = table.grid([["", "estimate", "error"], *rows[:_MOST_ROWS]])
        lines += [f"... and {len(rows) - _MOST_ROWS:,} more entries"] * (len(rows) > _MOST_ROWS)
        state = "" if self.converged else "NOT CONVERGED: "
        lines += [
            "",
            f"{state}misfit {self.misfit:.3g}, expected {self.expected_misfit:.3g}, p-value "
            f"{self.p_value:.2g}; {self.steps:.3g} path-steps, {self.seconds:.1f} s",
            "; ".join(f"{name} {value}" for name, value in self.settings.items() if name != "call"),
        ]
        return "\n".join([*lines, *(f"warning: {message}" for message in self.warnings)])

    def plot(self) -> "Figure":
        """The data against the model, and draws of the parameters in pairs."""
        parts = self.sections, self.statistics, self.curves, self.bands
        return plots.draw(*parts, self._labels(), self._stored_draws(), self.covariance)

    def _stored_draws(self) -> Tensor | None:
        count = min(_STORED_DRAWS, _STORED_NUMBERS // len(self.covariance))
        return self._draw(count, torch.Generator().manual_seed(0)) if self.model else self.draws

    def __getstate__(self) -> dict[str, Any]:
        """A model's functions may not pickle, and copies of its tensors would set nothing."""
        return vars(self) | {"draws": self._stored_draws(), "model": None, "tensors": {}}

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite is the string "nan", "inf" or "-inf"."""
        dtype = str(next(iter(self.parameters.values())).dtype).split(".")[1]
        stored = {name: item for name, item in self.__getstate__().items() if name not in _UNSTORED}
        stored["sections"] = [section._asdict() for section in self.sections]
        return storage.encode({"format": FORMAT, "version": VERSION, "dtype": dtype} | stored)

    @staticmethod
    def from_dict(data: dict[str, Any], source: object = "the data") -> "Fit":
        """Rebuild it on the CPU from the `data` of `to_dict`. An error names its `source`."""
        files.check_format(data, FORMAT, VERSION, source)
        try:
            return Fit(**_decoded(data))
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{source} is damaged, or is not a whole fit ({error!r})") from error

    def save(self, path: files.PathLike) -> None:
        """Write it to `path` as JSON, with up to 1,000 draws in place of the model."""
        files.write_json(path, self.to_dict())

    @staticmethod
    def load(path: files.PathLike) -> "Fit":
        """Read what `save` wrote to `path`. That runs no code."""
        return Fit.from_dict(files.read_json(path), path)


def _target(named: dict[str, Tensor], name: str, value: Tensor) -> Tensor:
    """The tensor, or the entry of one, that `name` refers to. It must have the shape of `value`."""
    tensor, index = (name, ()) if name in named else split_entry(name)
    try:
        if (target := as_real(named[tensor])[index]).shape == value.shape:
            return target
    except (KeyError, IndexError):
        pass
    raise ValueError(
        f"there is no {name!r} of shape {tuple(value.shape)} to set; a fit that was loaded needs "
        "its model, as in fit.apply(model)"
    )


def _decoded(data: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Fit`, from its JSON."""

    def tensors(named: dict[str, Any], dtype: str = "float64") -> dict[str, Tensor]:
        return {name: storage.decoded(numbers, dtype) for name, numbers in named.items()}

    absent = _UNSTORED + _NEW_IN_2 * (data["version"] == 1)
    found = {each.name: data[each.name] for each in fields(Fit) if each.name not in absent}
    for name, item in found.items():
        if name in ("misfit", "expected_misfit", "p_value", "log_evidence"):
            found[name] = float(item)
        elif name in ("covariance", "path", "draws") and item is not None:
            found[name] = storage.decoded(item, "float64")
        elif name in ("curves", "influence", "bands"):
            found[name] = tensors(item)
        elif name in ("parameters", "stderr"):
            found[name] = tensors(item, data["dtype"])
        elif name == "alternatives":
            found[name] = [tensors(other, data["dtype"]) for other in item]
    return found | {"sections": storage.sections_in(data)}
