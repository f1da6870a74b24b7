"""Exponential time differencing, for drifts with a stiff linear part."""

import hashlib
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchsens.model import Diffusion, Problem
from torchsens.model.noise.diffusion import BasisDiffusion
from torchsens.model.state.linear_part import Basis
from torchsens.steppers.base import Constants, Drift, Stepper
from torchsens.steppers.propagators import propagators
from torchsens.utils.arrays import as_tensor


@dataclass(frozen=True, repr=False, eq=False)
class Exponential(Stepper):
    """Writes the drift as A x + N(x), and takes A and its noise exactly, however long the step.

    The flow is Cox and Matthews's, of order 4. The kick has the covariance of A's own
    Ornstein-Uhlenbeck step, and a correction for N's response to it gives weak order 2. The noise
    must be constant. A is a constant to every derivative.

    Args:
        dt: the longest step.
        linear: A, as a matrix or a diagonal over the flat state. "auto" is the mean Jacobian,
            which on a periodic grid is applied by FFT.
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
        linear = given if isinstance(given, Tensor) else as_tensor(np.ma.asarray(given))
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

    def structure(self, problem: Problem) -> dict[str, Any]:
        assert problem.found.linear is not None
        return {"basis": problem.found.linear.basis}

    def normals(self, problem: Problem) -> int:
        return problem.size

    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor, **constants: Any) -> Tensor:
        """Each stage is x + Q p, with Q = ∫ exp(A s) ds over half the step. Its k is N + A x."""
        basis: Basis = constants["basis"]

        def stage(t: Tensor, push: Tensor) -> tuple[Tensor, Tensor]:
            there = x + basis.out_of(basis.times(constants["half_integral"], push))
            linear = basis.times(constants["half_change"], push)  # A Q p
            return basis.into(drift(t, there)) - linear, linear

        k1 = basis.into(drift(t, x))
        k2, carried = stage(t + h / 2, k1)
        k3, _ = stage(t + h / 2, k2)
        k4, _ = stage(t + h, torch.add(carried, k3, alpha=2))
        ends = basis.times(constants["first"], k1) + basis.times(constants["last"], k4)
        return x + basis.out_of(ends + basis.times(constants["middle"], k2 + k3))

    def noise(self, noise: Diffusion, **constants: Any) -> Diffusion:
        """The exact kick of the linear part. Each `size` is 1, with the noise level's slope."""
        if "kicks" in constants:
            sizes = constants["basis"].levels(noise.g[0]) * constants["units"]
            first, *others = (sizes[n] * constants["kicks"][n] for n in range(len(sizes)))
            return BasisDiffusion(sum(others, first), constants["unkick"], basis=constants["basis"])
        if constants["kick"].ndim == 1:
            return Diffusion(noise.g * constants["kick"])
        size = (noise.g * constants["unit"]).sum()
        return Diffusion(size * constants["kick"][None], constants["unkick"])

    def answer(
        self, drift: Drift, t: Tensor, flowed: Tensor, kicked: Tensor, **constants: Any
    ) -> Tensor:
        """Add N's response to the kick.

        Without this, a fast mode's variance would have no slope by its own rate.
        """
        basis: Basis = constants["basis"]
        kick, probed = basis.into(kicked - flowed), kicked
        if "probe" in constants:
            kick = basis.times(constants["probe"], kick)
            probed = flowed + basis.out_of(kick)
        change = basis.into(drift(t, probed) - drift(t, flowed))
        rest = change - basis.times(constants["linear"], kick)
        return kicked + basis.out_of(basis.times(constants["answer"], rest))

    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        return -torch.expm1(-strength * variance) * after
