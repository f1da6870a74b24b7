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

    A gradient has the shape of the observable followed by the shape of the parameter. The standard
    errors are root-mean-square: they hold the sampling error and `grad_bias`, the bias that the
    call has measured. Variances are of one path's sample.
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
        """The inverse of `to_dict`, with tensors on the CPU."""
        return storage.from_dict(Estimate, data, source)

    def save(self, path: files.PathLike) -> None:
        files.write_json(path, self.to_dict())

    @staticmethod
    def load(path: files.PathLike) -> "Estimate":
        return Estimate.from_dict(files.read_json(path), path)
