"""The Euler-Maruyama scheme."""

from dataclasses import dataclass

from torch import Tensor

from torchsens.steppers.base import Drift, Stepper


class EulerScheme(Stepper):
    """X' = X + h f(X) + G(X) ΔW, however `h` is chosen."""

    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        return x + h * drift(t, x)

    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        return strength * variance * before


@dataclass(frozen=True)
class Euler(EulerScheme):
    """Equal Euler-Maruyama steps of at most `dt`: weak order 1, for any noise.

    Unstable far from the origin if the drift grows faster than linearly; see `AdaptiveEuler`.
    """

    dt: float
