"""Gradients of the statistics of chaotic stochastic systems."""

from torchsens import models, statistics
from torchsens.api.calibrate import calibrate
from torchsens.api.expectation import expectation
from torchsens.api.measure import measure
from torchsens.api.mlmc import mlmc
from torchsens.api.sensitivity import sensitivity
from torchsens.api.simulate import simulate
from torchsens.api.stationary import stationary
from torchsens.api.zero_noise import zero_noise
from torchsens.errors import DivergenceError, FallbackWarning, TrustWarning
from torchsens.estimators import FiniteDifference, Malliavin, Pathwise, Spring
from torchsens.inference.records.record import Record
from torchsens.results.estimate import Estimate
from torchsens.results.fit import Fit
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
