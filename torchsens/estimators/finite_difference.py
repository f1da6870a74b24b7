"""Central differences on common noise."""

from dataclasses import dataclass

from torchsens.errors import auto_or_positive
from torchsens.estimators.base import Estimator


@dataclass(frozen=True)
class FiniteDifference(Estimator):
    """(φ at θ + ε − φ at θ − ε) / (2 ε). It needs no noise, and no derivative of the model.

    Args:
        bump: "auto" chooses an ε for each entry, bumps all entries at once, and counts the bias in
            the error. A number is the ε of every entry, each in two runs of its own, and its bias,
            of order ε², is not in the error.
    """

    bump: float | str = "auto"

    def __post_init__(self) -> None:
        object.__setattr__(self, "bump", auto_or_positive("bump", self.bump) or "auto")
