"""Estimators of the gradient, one to a file."""

from torchsens.estimators.base import Estimator
from torchsens.estimators.finite_difference import FiniteDifference
from torchsens.estimators.malliavin import Malliavin
from torchsens.estimators.pathwise import Pathwise
from torchsens.estimators.spring import Spring

__all__ = ["Estimator", "FiniteDifference", "Malliavin", "Pathwise", "Spring"]
