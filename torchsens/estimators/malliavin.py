"""The likelihood-ratio estimator for drift parameters."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsens.estimators.base import Estimator
from torchsens.steppers import Stepper


@dataclass(frozen=True)
class Malliavin(Estimator):
    """Puts every change of the drift into the weight, so the observable may jump.

    For drift parameters only, and only where the noise reaches the change that they make.

    Args:
        center: multiply the weight by φ − E φ instead of φ. False is the paper's form.
    """

    center: bool = True

    weighted: ClassVar[bool] = True
    pulls_all: ClassVar[bool] = True

    def pull(
        self, stepper: Stepper, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor
    ) -> Tensor:
        return after
