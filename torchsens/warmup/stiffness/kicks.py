"""The kicks with which an exponential step is tested."""

from torch import Tensor

from torchsens.model.state.grid import Grid
from torchsens.model.state.linear_part import Linear
from torchsens.steppers.propagators import propagators
from torchsens.warmup.stiffness.fourier_symbol import fixed_normals


def trial_kicks(linear: Linear, g: Tensor, h: float, like: Tensor) -> Tensor:
    """A step's kick for each of the states `like`, which is the same each time."""
    constants = propagators(linear, g, h)
    root = constants["kicks"].sum(0) if isinstance(linear.basis, Grid) else constants["kick"]
    return h**0.5 * linear.basis.apply(root, fixed_normals(like))


def unresolved(linear: Linear, g: Tensor, h: float, kicks: Tensor) -> Tensor:
    """The part of `kicks` that dies away within a step: 1 − exp(A h / 2), applied twice."""
    change = propagators(linear, g, h)["half_change"]
    return linear.basis.apply(change, linear.basis.apply(change, kicks))
