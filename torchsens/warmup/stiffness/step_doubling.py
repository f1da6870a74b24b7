"""Measure the error of an exponential step's flow, against that of its two halves."""

import torch
from torch import Tensor

from torchsens.model import Problem, Theta
from torchsens.steppers import Exponential


def whole_and_halves(problem: Problem, theta: Theta, x: Tensor, h: float) -> Tensor:
    """(2, paths, d): how far `x` moves in one step of `h` with no noise, and in two of h / 2."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return problem.drift(theta, t, x)

    def flow(t: float, x: Tensor, h: float) -> Tensor:
        stepper = Exponential(h)
        constants = stepper.constants(problem, h) | stepper.structure(problem)
        return stepper.flow(drift, problem.zero + t, x, problem.zero + h, **constants)

    return torch.stack([flow(0.0, x, h), flow(h / 2, flow(0.0, x, h / 2), h / 2)]) - x
