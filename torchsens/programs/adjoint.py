"""Reverse mode: the transpose of a program's step.

An adjoint holds, for each moving entry, cotangents with one column on the last axis for each
statistic, and "gradient", (groups, entries, columns). Summing over all paths would lose the
standard errors, and one gradient for each path is dear for a network, so paths go in groups.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.problem.capture import Theta, map_tensors
from torchsens.problem.inputs import Wrt
from torchsens.programs.base import Program, State, Turn


def over_groups(function: Callable[..., State], groups: int, *inputs: Any) -> State:
    """Apply `function` to each group of paths, and join its results along their first axis."""
    if groups == 1:
        return function(*inputs)
    grouped = map_tensors(lambda t: t.unflatten(0, (groups, -1)), inputs)
    return {name: t.flatten(0, 1) for name, t in torch.func.vmap(function)(*grouped).items()}


def as_adjoint(parameters: Theta, moving: State) -> State:
    """The results of a pull-back over one group."""
    nothing = next(iter(moving.values())).new_zeros(0)
    return moving | {"gradient": torch.cat([*(t.reshape(-1) for t in parameters), nothing])[None]}


class Adjoint:
    def __init__(self, program: Program, wrt: Wrt) -> None:
        self.program, self.wrt = program, wrt
        self.key = "adjoint", program.key, wrt.places

    def step(self, turn: Turn, adjoint: State) -> State:
        """The adjoint before `turn`, from the one after it."""
        program, wrt = self.program, self.wrt

        def pull_back(state: State, normals: Tensor, cotangents: State) -> State:
            own = turn._replace(state=state, normals=normals)
            _, transpose, _ = torch.func.vjp(  # type: ignore[misc]
                lambda chosen, moving: program.step_in_parts(
                    own, wrt.put(turn.theta, chosen), moving
                ),
                wrt.pick(turn.theta),
                {name: state[name] for name in program.moving},
                has_aux=True,
            )
            return torch.func.vmap(lambda c: as_adjoint(*transpose(c)), -1, -1)(cotangents)

        gradient = adjoint["gradient"]
        cotangents = {name: adjoint[name] for name in program.moving}
        new = over_groups(pull_back, len(gradient), turn.state, turn.normals, cotangents)
        return new | {"gradient": gradient + new["gradient"]}
