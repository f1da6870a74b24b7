"""Time steppers, one to a file."""

from torchsens.steppers.adaptive import AdaptiveEuler
from torchsens.steppers.base import Stepper, Stretch
from torchsens.steppers.euler import Euler
from torchsens.steppers.exponential import Exponential
from torchsens.steppers.iteration import Iteration
from torchsens.steppers.split import SplitRK4

__all__ = ["AdaptiveEuler", "Euler", "Exponential", "Iteration", "SplitRK4", "Stepper", "Stretch"]
