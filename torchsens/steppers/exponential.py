"""Exponential time differencing, for drifts with a stiff linear part."""

import hashlib
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsens.problem import Diffusion, Problem
from torchsens.steppers.base import Constants, Drift, Stepper
from torchsens.steppers.propagators import propagators


@dataclass(frozen=True, repr=False, eq=False)
class Exponential(Stepper):
    """Writes the drift as A x + N(x), and takes A and its noise exactly, however long the step.

    The flow is Cox and Matthews's, of order 4. The kick has the covariance of A's own
    Ornstein-Uhlenbeck step, and N then answers to it, which gives weak order 2. The noise must be
    constant. A is a constant to every derivative.

    Args:
        linear: A, as a matrix or a diagonal over the flat state. "auto" is the mean Jacobian.
    """

    dt: float
    linear: Any = "auto"

    order: ClassVar[int] = 2
    flow_order: ClassVar[int] = 4
    additive_only: ClassVar[bool] = True
    damps_exactly: ClassVar[bool] = True
    answers: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.linear, str):
            if self.linear != "auto":
                raise ValueError(
                    f'linear must be "auto", a matrix or a diagonal, got {self.linear!r}'
                )
            return
        given = self.linear
        linear = given if isinstance(given, Tensor) else torch.as_tensor(np.asarray(given))
        if linear.is_complex() or linear.ndim > 2 or not linear.isfinite().all():
            raise ValueError("linear must be a real and finite matrix or diagonal")
        object.__setattr__(self, "linear", linear.detach().double().cpu())

    def __repr__(self) -> str:
        if isinstance(self.linear, str):
            return f"Exponential(dt={self.dt})"
        digest = hashlib.sha256(self.linear.numpy().tobytes()).hexdigest()[:8]
        return f"Exponential(dt={self.dt}, linear=<{digest}>)"

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def constants(self, problem: Problem, h: float) -> Constants:
        assert problem.found.linear is not None
        g = problem.g(problem.theta, problem.zero, problem.found.trial[:2])[0]
        return propagators(problem.found.linear, g, h)

    def normals(self, problem: Problem) -> int:
        return problem.size

    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor, **own: Tensor) -> Tensor:
        def rest(t: Tensor, x: Tensor) -> Tensor:
            return drift(t, x) - _times(own["linear"], x)

        n1, carried = rest(t, x), _times(own["half"], x)
        a = carried + _times(own["half_integral"], n1)
        n2 = rest(t + h / 2, a)
        n3 = rest(t + h / 2, carried + _times(own["half_integral"], n2))
        n4 = rest(t + h, _times(own["half"], a) + _times(own["half_integral"], 2 * n3 - n1))
        ends = _times(own["first"], n1) + _times(own["last"], n4)
        return _times(own["whole"], x) + ends + _times(own["middle"], n2 + n3)

    def noise(self, noise: Diffusion, **own: Tensor) -> Diffusion:
        if own["kick"].ndim == 1:
            return Diffusion(noise.g * own["kick"])
        size = (noise.g * own["unit"]).sum()  # 1, but with the slope of the noise's level
        return Diffusion(size * own["kick"][None], own["unkick"])

    def answer(
        self, drift: Drift, t: Tensor, flowed: Tensor, kicked: Tensor, **own: Tensor
    ) -> Tensor:
        """Without this, a fast mode's variance would have no slope by its own rate."""
        change = drift(t, kicked) - drift(t, flowed) - _times(own["linear"], kicked - flowed)
        return kicked + _times(own["answer"], change)

    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        return -torch.expm1(-strength * variance) * after


def _times(operator: Tensor, x: Tensor) -> Tensor:
    return operator * x if operator.ndim == 1 else x @ operator.T
