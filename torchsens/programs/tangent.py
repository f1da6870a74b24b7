"""Forward mode: a program that carries another's state and its derivative in each direction."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.model import Theta, Wrt
from torchsens.programs.base import Program, State, StepInput


def primed(name: str) -> str:
    """The entry that holds the derivatives of `name`, with the directions on its last axis."""
    return name + "'"


def push_forward(
    function: Callable[[Theta, State], tuple[State, State]],
    wrt: Wrt,
    theta: Theta,
    moving: State,
    tangents: State,
) -> tuple[State, State]:
    """`function` gives (results, others). Returns them merged, and the results' derivatives."""
    like = next(iter(moving.values()))
    basis = wrt.basis(like)

    def along(direction: Theta, tangents: State) -> tuple[State, State]:
        results, slopes, others = torch.func.jvp(  # type: ignore[misc]
            lambda chosen, moving: function(wrt.put(theta, chosen), moving),
            (wrt.pick(theta), moving),
            (direction, tangents),
            has_aux=True,
        )
        return results | others, slopes

    out_dims: Any = None, 0  # vmap mishandles a negative one for a result that is constant
    results, slopes = torch.func.vmap(along, (0, -1), out_dims)(wrt.split(basis), tangents)
    return results, {name: slope.movedim(0, -1) for name, slope in slopes.items()}


class Tangent(Program):
    """The `inner` program, with a `primed` entry beside each of its moving ones."""

    def __init__(self, inner: Program, wrt: Wrt) -> None:
        self.inner, self.wrt = inner, wrt
        self.key = "tangent", inner.key, wrt.places, wrt.directions, wrt.probes
        self.normals, self.adaptive = inner.normals, inner.adaptive
        self.python_read, self.path_steps = inner.python_read, inner.path_steps
        self.positions = inner.positions
        self.sums = (*inner.sums, *(primed(name) for name in inner.sums if name in inner.moving))
        slopes = (primed(name) for name in inner.logged if name in inner.moving)
        self.logged = (*inner.logged, *slopes)

    def start(self, x: Tensor) -> State:
        state = self.inner.start(x)
        for name in self.inner.moving:
            tangent = x.new_zeros(*state[name].shape, self.wrt.directions)
            if self.wrt.start and name in self.positions:
                tangent[..., self.wrt.size :] = self.wrt.layout.started(
                    torch.eye(self.wrt.width).to(x)
                ).T
            state[primed(name)] = tangent
        return state

    def step(self, at: StepInput) -> State:
        state = dict(at.state)
        tangents = {name: state.pop(primed(name)) for name in self.inner.moving}
        plain = at._replace(state=state)
        new, slopes = push_forward(
            lambda theta, moving: self.inner.step_in_parts(plain, theta, moving),
            self.wrt,
            at.theta,
            {name: state[name] for name in tangents},
            tangents,
        )
        return new | {primed(name): slope for name, slope in slopes.items()}
