"""A program in which each path has parameters of its own, for finite differences."""

import torch
from torch import Tensor

from torchsens.model import Theta, Wrt
from torchsens.programs.base import Program, State, StepInput


class Bumped(Program):
    """Each path's parameters are the state's entry "theta", so new bumps compile nothing.

    That entry is (paths, entries).
    """

    held = ("theta",)

    def __init__(self, inner: Program, wrt: Wrt, theta: Theta) -> None:
        self.inner, self.wrt = inner, wrt
        self.key = "bumped", inner.key, wrt.places
        self.normals, self.adaptive = inner.normals, inner.adaptive
        self.python_read, self.positions, self.sums = inner.python_read, inner.positions, inner.sums
        self.logged = inner.logged
        self._unbumped = torch.cat([tensor.reshape(-1) for tensor in wrt.pick(theta)])

    def start(self, x: Tensor) -> State:
        return self.inner.start(x) | {"theta": self._unbumped.repeat(len(x), 1)}

    def step(self, at: StepInput) -> State:
        def step_one_path(entries: Tensor, state: State, normals: Tensor) -> State:
            theta = self.wrt.put(at.theta, self.wrt.split(entries))
            state = {name: entry[None] for name, entry in state.items()}
            new = self.inner.step(at._replace(theta=theta, state=state, normals=normals[None]))
            return {name: entry[0] for name, entry in new.items()}

        state = dict(at.state)
        thetas = state.pop("theta")
        return torch.func.vmap(step_one_path)(thetas, state, at.normals) | {"theta": thetas}
