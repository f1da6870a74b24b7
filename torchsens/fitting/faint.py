"""Bumps that the prior holds, and whose effect on the data is lost in the simulation's noise.

A network has many. Noise of variance σ² in each of their k effects pulls on the answer with the
variance k σ², while a true effect of squared length λ pulls with the variance λ. The mean of λ over
many bumps is known far better than to k σ², so it pays to take their effects as zero, and to count
that mean as the error.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_EDGE = 0.5  # of the blur: the largest eigenvalue that noise alone would give
_HELD = 0.5  # of that, which the prior must have
_LUCKY = 1.5  # times the variance, that noise may give a measured pull


class Faint(NamedTuple):
    """All is in units of the bumps."""

    basis: Tensor  # (axes, m), orthonormal
    variance: float = 0.0  # of the pull that is left out, along each
    hidden: float = 0.0  # the most information that any one of them may have

    def without(self, matrix: Tensor) -> Tensor:
        """(..., axes) -> (..., axes)."""
        return matrix - matrix @ self.basis @ self.basis.T


def faint_of(
    slopes: Tensor, gram: Tensor, prior: Tensor, jitter: Tensor, blur: float, gap: Tensor
) -> Faint | None:
    """The arguments are those of a `Linear` that takes all slopes as they were measured."""
    values, vectors = torch.linalg.eigh(gram)
    is_lost = values < _EDGE * blur
    lost, felt = vectors[:, is_lost], slopes @ vectors[:, ~is_lost]
    priors, turns = torch.linalg.eigh(lost.T @ prior @ lost)
    if not (held := priors > _HELD * _EDGE * blur).any() or not blur:
        return None
    basis = lost @ turns[:, held]
    # Each eigenvalue that stands out has drawn some noise to itself, and lowered the others.
    lowered = ((felt * (jitter @ felt)).sum(0) / values[~is_lost]).sum()
    mean = (basis.T @ gram @ basis).diagonal().mean() + lowered
    information = mean.clamp(min=0) + blur / basis.shape[1]  # one of them may hide in the noise
    # A gap that is not the data's noise may lie along a faint effect, and then pulls harder.
    seen = (gap @ slopes @ basis).square().mean() - _LUCKY * gap @ jitter @ gap
    variance = seen.maximum(information * gap.square().mean().clamp(min=1))
    return Faint(basis, float(variance), _EDGE * blur)
