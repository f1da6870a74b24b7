"""Euler-Maruyama with a step that each path chooses from its own state."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchsens import limits
from torchsens.errors import whole
from torchsens.steppers.euler import EulerScheme


@dataclass(frozen=True, repr=False)
class AdaptiveEuler(EulerScheme):
    """Euler-Maruyama with h = `delta` · rule(X), cut to land on each output time: weak order 1.

    `rule` maps states `(paths, d)` to positive factors `(paths,)`. The default keeps superlinear
    drifts stable, and takes its scales from a short pilot, so it does not depend on units.
    A path may take `max_steps` between output times: by default 100 times what `delta` alone
    would need, and at least 100,000.
    """

    delta: float
    rule: Callable[[Tensor], Tensor] | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule is not None and not callable(self.rule):
            raise TypeError(f"rule must be a function of the state, got {self.rule!r}")
        if self.max_steps is not None:
            object.__setattr__(self, "max_steps", whole("max_steps", self.max_steps, 1))

    def limit(self, duration: float) -> int:
        """The most steps that a path may take over `duration`."""
        usual = max(limits.ADAPTIVE_STEPS, limits.ADAPTIVE_SLOWDOWN * self.steps(duration))
        return self.max_steps or usual

    def __repr__(self) -> str:
        return f"AdaptiveEuler(delta={self.delta}{', rule=...' if self.rule else ''})"


def default_rule(x: Tensor, f: Tensor, radius: Tensor, rate: Tensor) -> Tensor:
    """The largest factor up to 1 with h |f|² ≤ δ ω (ω (r² + |x|²) + 2 max(0, −<x, f>)).

    With r a typical size of the state and ω a typical rate, this keeps <x, f> + ½ h |f|² below
    −α |x|² + β for a dissipative drift and a small enough δ. The last term lets a path that is
    heading home take longer steps, so that a far start costs only the logarithm of its distance.
    """
    inward = -(x * f).sum(-1)
    allowed = rate * (rate * (radius * radius + (x * x).sum(-1)) + 2 * inward.clamp(min=0))
    speed = (f * f).sum(-1)
    return (allowed / speed).clamp(max=1)
