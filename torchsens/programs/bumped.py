"""A program in which each path has parameters of its own, for finite differences."""

import torch
from torch import Tensor

from torchsens.model import Theta, Wrt
from torchsens.programs.base import Program, State, StepInput


class Bumped(Program):
    """The entry "theta", (paths, entries), rides in the state, so new bumps compile nothing."""

    held = ("theta",)

    def __init__(self, inner: Program, wrt: Wrt, theta: Theta) -> None:
        self.inner, self.wrt = inner, wrt
        self.key = "bumped", inner.key, wrt.places
        self.normals, self.adaptive = inner.normals, inner.adaptive
        self.python_read, self.positions, self.sums = inner.python_read, inner.positions, inner.sums
        self.logged = inner.logged
        self._usual = torch.cat([tensor.reshape(-1) for tensor in wrt.pick(theta)])

    def start(self, x: Tensor) -> State:
        return self.inner.start(x) | {"theta": self._usual.repeat(len(x), 1)}

    def step(self, at: StepInput) -> State:
        def one(own: Tensor, state: State, normals: Tensor) -> State:
            theta = self.wrt.put(at.theta, self.wrt.split(own))
            state = {name: entry[None] for name, entry in state.items()}
            new = self.inner.step(at._replace(theta=theta, state=state, normals=normals[None]))
            return {name: entry[0] for name, entry in new.items()}

        state = dict(at.state)
        own = state.pop("theta")
        return torch.func.vmap(one)(own, state, at.normals) | {"theta": own}
