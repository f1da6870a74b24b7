"""Changes of coordinates x = φ(z), which make a model nonlinear and its noise depend on the state.

By Itô's formula, dx = (φ' drift + ½ φ'' : G Gᵀ) dt + φ' G dW. Stratonovich's form has no φ''.
"""

import torch
from torch import Tensor

# Mild enough that a state of order one keeps moments of order one.
BEND = 0.4


class Chart:
    """The identity. In each method, the coordinates are on the last axis."""

    name = "plain coordinates"
    entrywise = True

    def forward(self, z: Tensor) -> Tensor:
        return z

    def inverse(self, x: Tensor) -> Tensor:
        return x

    def push(self, z: Tensor, vector: Tensor) -> Tensor:
        """φ'(z) times the vector."""
        return vector

    def curvature(self, z: Tensor, variances: Tensor) -> Tensor:
        """φ'' : G Gᵀ, from the diagonal of G Gᵀ, as no chart here has a mixed derivative."""
        return torch.zeros_like(z)


class Sinh(Chart):
    name = "sinh coordinates"

    def forward(self, z: Tensor) -> Tensor:
        return torch.sinh(BEND * z) / BEND

    def inverse(self, x: Tensor) -> Tensor:
        return torch.asinh(BEND * x) / BEND

    def push(self, z: Tensor, vector: Tensor) -> Tensor:
        return torch.cosh(BEND * z) * vector

    def curvature(self, z: Tensor, variances: Tensor) -> Tensor:
        return BEND**2 * self.forward(z) * variances


class Positive(Chart):
    """The model is defined only where the state is positive."""

    name = "positive coordinates"

    def forward(self, z: Tensor) -> Tensor:
        return torch.exp(BEND * z)

    def inverse(self, x: Tensor) -> Tensor:
        return torch.log(x) / BEND

    def push(self, z: Tensor, vector: Tensor) -> Tensor:
        return BEND * self.forward(z) * vector

    def curvature(self, z: Tensor, variances: Tensor) -> Tensor:
        return BEND**2 * self.forward(z) * variances


class Shear(Chart):
    """The square of the first coordinate is added to the others."""

    name = "sheared coordinates"
    entrywise = False

    def forward(self, z: Tensor) -> Tensor:
        return z + _others(z) * z[..., :1] ** 2

    def inverse(self, x: Tensor) -> Tensor:
        return x - _others(x) * x[..., :1] ** 2

    def push(self, z: Tensor, vector: Tensor) -> Tensor:
        return vector + 2 * _others(z) * z[..., :1] * vector[..., :1]

    def curvature(self, z: Tensor, variances: Tensor) -> Tensor:
        return (2 * _others(z) * variances[0]).expand_as(z)


def _others(z: Tensor) -> Tensor:
    return z.new_tensor([0.0] + [BEND] * (z.shape[-1] - 1))


PLAIN = Chart()
CHARTS = {PLAIN: 7, Sinh(): 1, Positive(): 1, Shear(): 1}
