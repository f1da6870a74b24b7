"""Central differences on common noise."""

from dataclasses import dataclass

from torchsens.errors import positive
from torchsens.estimators.base import Estimator


@dataclass(frozen=True)
class FiniteDifference(Estimator):
    """(φ at θ + `bump` − φ at θ − `bump`) / (2 `bump`), two more runs for each entry of θ.

    Its bias, of order `bump`², is not in the error bar.
    """

    bump: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "bump", positive("bump", self.bump))
