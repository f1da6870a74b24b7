"""Gradients of the statistics of chaotic stochastic systems."""

from torchsens import models, statistics
from torchsens.calls.calibrate import calibrate
from torchsens.calls.expectation import expectation
from torchsens.calls.measure import measure
from torchsens.calls.mlmc import mlmc
from torchsens.calls.sensitivity import sensitivity
from torchsens.calls.simulate import simulate
from torchsens.calls.stationary import stationary
from torchsens.calls.zero_noise import zero_noise
from torchsens.errors import DivergenceError, FallbackWarning, TrustWarning
from torchsens.estimators import FiniteDifference, Malliavin, Pathwise, Spring
from torchsens.records.series import Record
from torchsens.results.estimate import Estimate
from torchsens.results.fitted import Fit
from torchsens.sde import SDE, Map
from torchsens.statistic import Statistic
from torchsens.steppers import AdaptiveEuler, Euler, Exponential, SplitRK4

__all__ = [
    "SDE",
    "AdaptiveEuler",
    "DivergenceError",
    "Estimate",
    "Euler",
    "Exponential",
    "FallbackWarning",
    "FiniteDifference",
    "Fit",
    "Malliavin",
    "Map",
    "Pathwise",
    "Record",
    "SplitRK4",
    "Spring",
    "Statistic",
    "TrustWarning",
    "calibrate",
    "expectation",
    "measure",
    "mlmc",
    "models",
    "sensitivity",
    "simulate",
    "stationary",
    "statistics",
    "zero_noise",
]
