"""`Estimate`, the result of a call that gives a statistic and its gradient."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from torchsens.results import storage, table
from torchsens.results.fields import EstimateFields
from torchsens.results.plots import estimate as plots
from torchsens.results.sections import section
from torchsens.utils import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(EstimateFields):
    """A statistic and its gradient, with their errors.

    For a dict of statistics, `estimate[name]` is the estimate of one.

    Attributes:
        value: the statistic, in the observable's shape.
        value_stderr: its root-mean-square error, from sampling and from every measured bias.
        value_variance: of one path's sample.
        grad: by name, in the observable's shape followed by the parameter's.
        grad_stderr: likewise, the whole error of each entry.
        grad_variance: likewise, of one path's sample.
        grad_bias: likewise, the part of the error that is measured bias.
        converged: whether the tolerance was reached, and the error can be trusted.
        warnings: all that the call warned of.
        paths: how many were run.
        steps: the cost in path-steps, with the pilots.
        seconds: the time that the call took.
        backend: "fused" or "torch".
        settings: what was chosen, and what came of the check.
        by_value: the estimate at each value of `over`.
        by_time: the same at each of `times`.
        by_window: the same for each window of a long-time weight.
        by_bump: the same for each bump of finite differences.
        by_sigma: the same at each noise level of `zero_noise`.
        levels: those of `mlmc`.
        sections: each statistic's name, shape and axis.
        value_covariance: of the flat entries, from `measure`.
    """

    def __repr__(self) -> str:
        return table.render(self)

    def __getitem__(self, name: str) -> "Estimate":
        """The estimate of one statistic of a dict, in its shape. The whole holds them all flat."""
        return section(self, name)

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def keys(self) -> list[str]:
        """The names of a dict's statistics."""
        return [entry.name for entry in self.sections if entry.name]

    def plot(self) -> "Figure":
        """A Matplotlib figure: of curves and their slopes, or of the evidence for the estimate."""
        return plots.draw(self)

    def to_dict(self) -> dict[str, Any]:
        """Strict JSON: a number that is not finite is the string "nan", "inf" or "-inf"."""
        return storage.to_dict(self)

    @staticmethod
    def from_dict(data: dict[str, Any], source: object = "the data") -> "Estimate":
        """Rebuild it on the CPU from the `data` of `to_dict`. An error names its `source`."""
        return storage.from_dict(Estimate, data, source)

    def save(self, path: files.PathLike) -> None:
        """Write it to `path` as JSON, which every later release can load."""
        files.write_json(path, self.to_dict())

    @staticmethod
    def load(path: files.PathLike) -> "Estimate":
        """Read what `save` wrote to `path`. That runs no code."""
        return Estimate.from_dict(files.read_json(path), path)
