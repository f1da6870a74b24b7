"""The result of `calibrate`."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsens import files
from torchsens.problem.capture import as_real
from torchsens.problem.term import Section
from torchsens.results import fit_plot, storage, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "torchsens fit", 1
_MOST = 24  # entries in the table


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """Parameters with their errors, which hold those of the data and of the simulation.

    `covariance` is over all entries, taken flat in the order of `parameters`. `misfit` is the
    weighted sum of squares that is left, and `expected_misfit` its mean if the model were right.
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
    rejected: int  # trials that blew up, or did not lower the misfit as they should have
    warnings: list[str]
    settings: dict[str, Any]
    path: Tensor  # (steps, entries): the parameters on their way
    sections: list[Section]
    curves: dict[str, Tensor]  # "data" and "model": (2, k), the statistics and their errors
    tensors: dict[str, Tensor] = field(default_factory=dict)  # the model's own, which no file holds

    def apply(self, model: nn.Module | None = None) -> None:
        """Set the parameters: of the model that was fitted, or by their names in `model`."""
        named = self.tensors
        if model is not None:
            named = dict([*model.named_parameters(), *model.named_buffers()])
        for name, value in self.parameters.items():
            if name not in named or as_real(named[name]).shape != value.shape:
                raise ValueError(
                    f"there is no {name!r} of shape {tuple(value.shape)} to set; a fit that was "
                    "loaded needs its model, as in fit.apply(model)"
                )
        with torch.no_grad():
            for name, value in self.parameters.items():
                as_real(named[name]).copy_(value)

    def _labels(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name, own in self.parameters.items()
            for index in np.ndindex(*own.shape)
        ]

    def __repr__(self) -> str:
        flat = ([own.flatten() for own in each.values()] for each in (self.parameters, self.stderr))
        pairs = zip(self._labels(), *(torch.cat(own).tolist() for own in flat))
        rows = [[label, *table.digits(*numbers)] for label, *numbers in pairs]
        lines = table.grid([["", "estimate", "error"], *rows[:_MOST]])
        lines += [f"... and {len(rows) - _MOST:,} more entries"] * (len(rows) > _MOST)
        state = "" if self.converged else "NOT CONVERGED: "
        lines += [
            "",
            f"{state}misfit {self.misfit:.3g}, expected {self.expected_misfit:.3g}, p-value "
            f"{self.p_value:.2g}; {self.steps:.3g} path-steps, {self.seconds:.1f} s, "
            f"{self.rejected} trials rejected",
            "; ".join(f"{name} {own}" for name, own in self.settings.items() if name != "call"),
        ]
        return "\n".join([*lines, *(f"warning: {message}" for message in self.warnings)])

    def plot(self) -> "Figure":
        """The data and the model with their errors, and the parameters' paths and correlations."""
        return fit_plot.draw(self.sections, self.curves, self._labels(), self.path, self.covariance)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite is the string "nan", "inf" or "-inf"."""
        dtype = str(next(iter(self.parameters.values())).dtype).split(".")[1]
        own = {name: item for name, item in vars(self).items() if name != "tensors"}
        own["sections"] = [section._asdict() for section in self.sections]
        return storage.encode({"format": FORMAT, "version": VERSION, "dtype": dtype} | own)

    @staticmethod
    def from_dict(data: dict[str, Any], source: object = "the data") -> "Fit":
        """The inverse of `to_dict`, with tensors on the CPU."""
        files.check_format(data, FORMAT, VERSION, source)
        try:
            own = {each.name: data[each.name] for each in fields(Fit) if each.name != "tensors"}
            own |= {name: float(own[name]) for name in ("misfit", "expected_misfit", "p_value")}
            own |= {name: storage.decoded(own[name], "float64") for name in ("covariance", "path")}
            for name in ("parameters", "stderr", "curves"):
                dtype = "float64" if name == "curves" else data["dtype"]
                own[name] = {key: storage.decoded(item, dtype) for key, item in own[name].items()}
            own["sections"] = storage.sections_in(data)
            return Fit(**own)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{source} is damaged, or is not a whole fit ({error!r})") from error

    def save(self, path: files.PathLike) -> None:
        files.write_json(path, self.to_dict())

    @staticmethod
    def load(path: files.PathLike) -> "Fit":
        return Fit.from_dict(files.read_json(path), path)
