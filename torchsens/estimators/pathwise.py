"""Plain differentiation of the simulation."""

from dataclasses import dataclass

from torchsens.estimators.base import Estimator


@dataclass(frozen=True)
class Pathwise(Estimator):
    """What backpropagation computes. Under chaos its variance grows exponentially with time."""
