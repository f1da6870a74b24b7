"""The ways in which people write the same mathematics."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

PRODUCTS = ("matmul", "einsum", "nn.Linear")
SPELLED_OUT = ("unbind and stack", "writes into zeros_like")


@dataclass(frozen=True)
class Habits:
    product: str = "matmul"
    buffers: bool = True  # else the constants are closed over
    autograd: bool = False  # forces that have an energy come from `autograd.grad`
    float_time: bool = False

    def traits(self) -> list[str]:
        optional = ["autograd.grad"] * self.autograd + ["float(t)"] * self.float_time
        return [self.product, "buffers" if self.buffers else "closures", *optional]


class Kit(nn.Module):
    """A model's constants, and the operations on them, written with the given habits."""

    def __init__(self, constants: dict[str, Tensor], habits: Habits, dtype: torch.dtype) -> None:
        super().__init__()
        self.habits, self.dtype = habits, dtype
        copies = {name: constant.to(dtype).clone() for name, constant in constants.items()}
        matrices = {name: constant for name, constant in copies.items() if constant.ndim == 2}
        self.rows = {name: matrix.tolist() for name, matrix in matrices.items()}
        self.closed = lambda name: copies[name]
        if habits.buffers:
            for name, constant in copies.items():
                self.register_buffer(name, constant)
        if habits.product == "nn.Linear":
            self.layers = nn.ModuleDict({name: _layer(each) for name, each in matrices.items()})

    def constant(self, name: str) -> Tensor:
        return getattr(self, name) if self.habits.buffers else self.closed(name)

    def time(self, t: Tensor) -> Tensor:
        return torch.tensor(float(t), dtype=self.dtype) if self.habits.float_time else t

    def times(self, name: str, z: Tensor) -> Tensor:
        """The named matrix times each row of `z`."""
        match self.habits.product:
            case "matmul":
                return z @ self.constant(name).T
            case "einsum":
                return torch.einsum("ij,pj->pi", self.constant(name), z)
            case "nn.Linear":
                return self.layers[name](z)
            case "unbind and stack":
                parts = z.unbind(-1)
                rows = [_dot(row, parts.__getitem__) for row in self.rows[name]]
                return torch.stack(rows, -1)
        product = torch.zeros_like(z)
        for i, row in enumerate(self.rows[name]):
            if any(row):
                product[:, i] = _dot(row, lambda j: z[:, j])
        return product


def force(energy: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    with torch.enable_grad():
        z = z if z.requires_grad else z.detach().requires_grad_()
        return -torch.autograd.grad(energy(z).sum(), z, create_graph=True)[0]


def _dot(row: list[float], column: Callable[[int], Tensor]) -> Tensor:
    terms = [a * column(j) for j, a in enumerate(row) if a] or [torch.zeros_like(column(0))]
    return sum(terms[1:], terms[0])


def _layer(matrix: Tensor) -> nn.Linear:
    layer = nn.Linear(*reversed(matrix.shape), bias=False, device="meta")
    layer.weight = nn.Parameter(matrix.clone(), requires_grad=False)
    return layer
