"""A constant linear part of the drift, in the basis in which it is cheapest to apply."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Basis:
    """The identity basis. An operator is a diagonal (d,), a (d, d), or blocks (modes, c, c)."""

    def into(self, x: Tensor) -> Tensor:
        return x

    def out_of(self, z: Tensor) -> Tensor:
        return z

    def laid_out(self, operator: Tensor, like: Tensor) -> Tensor:
        """The operator in the form that `times` takes, in the precision and device of `like`."""
        dtype = like.dtype.to_complex() if operator.is_complex() else like.dtype
        return operator.to(like.device, dtype).contiguous()

    def times(self, operator: Tensor, z: Tensor) -> Tensor:
        if operator.ndim == 3:
            return (operator * z[..., None, :]).sum(-1)
        return operator * z if operator.ndim == 1 else z @ operator.T

    def apply(self, operator: Tensor, x: Tensor) -> Tensor:
        return self.out_of(self.times(operator, self.into(x)))

    def levels(self, g: Tensor) -> Tensor:
        """The noise of one path, as it acts on one block."""
        return g


class Linear(NamedTuple):
    """A linear operator, given by its `values` in a `basis`."""

    values: Tensor  # on the CPU, in double precision
    basis: Basis = Basis()

    def times(self, x: Tensor) -> Tensor:
        return self.basis.apply(self.basis.laid_out(self.values, x), x)

    def rates(self) -> Tensor:
        """Its eigenvalues."""
        single = self.values.ndim == 1 or self.values.shape[-1] == 1
        return (self.values if single else torch.linalg.eigvals(self.values)).flatten()
