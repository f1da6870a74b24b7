"""Signals u(t) that push a linear SDE, each with the response of dz = (A z + push u) dt to it."""

import math

import torch
from torch import Tensor
from torch.linalg import matrix_exp, solve

from experiments.solvable.chance import Chance
from experiments.solvable.systems import phases


class Signal:
    name: str
    period: float | None = None

    def __call__(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def response(self, A: Tensor, push: Tensor, T: float) -> Tensor:
        """z(T) from z(0) = 0. If T is infinite, a row for each phase of the long run."""
        raise NotImplementedError


class Wave(Signal):
    def __init__(self, chance: Chance, horizon: float) -> None:
        self.period = chance.log_uniform(0.5, 6)
        self.frequency = 2 * math.pi / self.period
        self.name = f"wave of period {self.period:.2g}"

    def __call__(self, t: Tensor) -> Tensor:
        return torch.sin(self.frequency * t)

    def response(self, A: Tensor, push: Tensor, T: float) -> Tensor:
        amplitude = solve(1j * self.frequency * torch.eye(len(A), dtype=A.dtype) - A, push + 0j)

        def orbit(times: Tensor) -> Tensor:
            return (torch.exp(1j * self.frequency * times)[..., None] * amplitude).imag

        if math.isinf(T):
            return orbit(phases(self.period))
        return orbit(A.new_tensor(T)) - matrix_exp(A * T) @ amplitude.imag


class Pulse(Signal):
    """Of unit area, within the horizon."""

    def __init__(self, chance: Chance, horizon: float) -> None:
        width = horizon * chance.log_uniform(0.003, 0.2)
        self.start = horizon * chance.uniform(0.2, 0.75)
        self.end, self.height = self.start + width, 1 / width
        self.name = f"pulse of width {width:.2g}"

    def __call__(self, t: Tensor) -> Tensor:
        return self.height * ((t > self.start) & (t < self.end)).to(t.dtype)

    def response(self, A: Tensor, push: Tensor, T: float) -> Tensor:
        on, off = (matrix_exp(A * max(T - time, 0)) for time in (self.start, self.end))
        return self.height * solve(A, (on - off) @ push)


class Step(Pulse):
    def __init__(self, chance: Chance, horizon: float) -> None:
        self.start, self.end, self.height = horizon * chance.uniform(0.2, 0.8), math.inf, 1.0
        self.name = "step in time"

    def __call__(self, t: Tensor) -> Tensor:
        return torch.where(t > self.start, self.height, 0.0)


SIGNALS = {None: 6, Wave: 2, Pulse: 1, Step: 1}
