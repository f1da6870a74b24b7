"""Gradients of the statistics of chaotic stochastic systems."""

from torchsens import models
from torchsens.errors import DivergenceError, FallbackWarning, TrustWarning
from torchsens.estimators import FiniteDifference, Malliavin, Pathwise, Spring
from torchsens.methods.expectation import expectation
from torchsens.methods.mlmc import mlmc
from torchsens.methods.sensitivity import sensitivity
from torchsens.methods.stationary import stationary
from torchsens.methods.zero_noise import zero_noise
from torchsens.results.estimate import Estimate
from torchsens.sde import SDE
from torchsens.steppers import AdaptiveEuler, Euler, SplitRK4

__all__ = [
    "SDE",
    "AdaptiveEuler",
    "DivergenceError",
    "Estimate",
    "Euler",
    "FallbackWarning",
    "FiniteDifference",
    "Malliavin",
    "Pathwise",
    "SplitRK4",
    "Spring",
    "TrustWarning",
    "expectation",
    "mlmc",
    "models",
    "sensitivity",
    "stationary",
    "zero_noise",
]
