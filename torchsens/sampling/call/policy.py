"""What the planner may choose, where the user has left it open."""

from dataclasses import dataclass
from typing import NamedTuple

from torchsens.estimators import Estimator


class SettlingLimits(NamedTuple):
    """Limits on the pilot that finds a stationary law."""

    steps: int = 0  # the most steps in a round for a wide state; 0 for the usual limit
    explores: bool = True  # whether to look for other attractors, and for rare excursions


USUAL_LIMITS = SettlingLimits()


@dataclass(frozen=True)
class Policy:
    """The choices open to the planner. Each flag allows one method.

    Each call states a policy. Its arguments, an old checkpoint or a failed check may narrow it.
    """

    estimator: Estimator | None = None  # the one to use, if it is not the planner's to choose
    rivals: bool = True  # other estimators than the first that applies
    differences: bool = True
    pathwise_under_growth: bool = True  # where errors grow, but a pilot finds its variance less
    exponential: bool = True
    settling_limits: SettlingLimits = USUAL_LIMITS
    shortening: float = 1.0  # divides the default step
    memory: float = 0.0  # the least autocorrelation time that a long-time average assumes

    @property
    def compares(self) -> bool:
        """Whether the planner may compare estimators and take the best."""
        return self.rivals and self.estimator is None
