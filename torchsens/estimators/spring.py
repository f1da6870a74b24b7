"""The estimator of Fang and Giles."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsens.errors import auto_or_positive
from torchsens.estimators.base import Estimator
from torchsens.steppers import Stepper


@dataclass(frozen=True)
class Spring(Estimator):
    """Damps the tangent at rate `strength` and pays with a weight: variance linear in time.

    Args:
        strength: must outrun the growth of the tangent; "auto" lets a pilot choose.
        center: multiply the weight by φ − E φ instead of φ. False is the paper's form.
    """

    strength: float | str = "auto"
    center: bool = True

    weighted: ClassVar[bool] = True

    def __post_init__(self) -> None:
        strength = auto_or_positive("strength", self.strength, zero=True)
        object.__setattr__(self, "strength", "auto" if strength is None else strength)

    def pull(
        self, stepper: Stepper, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor
    ) -> Tensor:
        return stepper.spring(strength, before, after, variance)
