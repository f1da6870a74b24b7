"""The base class of estimators, which differ in how much of the tangent they trade for a weight."""

from typing import ClassVar

from torch import Tensor

from torchsens.steppers import Stepper


class Estimator:
    """At each kick, `pull` takes a part of the tangent away by shifting the Brownian increment.

    The likelihood ratio of that shift goes into the weight, so the mean is the same for any pull
    that is linear in the tangent.
    """

    weighted: ClassVar[bool] = False  # whether it pulls at all, which needs noise
    pulls_all: ClassVar[bool] = False  # whether no tangent is left where the noise reaches
    center: bool = False

    def pull(
        self, stepper: Stepper, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor
    ) -> Tensor:
        """The part to take from a tangent that the flow carried from `before` to `after`."""
        raise NotImplementedError
