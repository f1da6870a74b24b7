"""Reverse mode: the transpose of a program's step.

An adjoint holds, for each moving entry, cotangents with one column on the last axis for each
statistic, and "gradient", (groups, entries, columns). Summing over all paths would lose the
standard errors, and one gradient for each path is costly for a network, so paths go in groups.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.model import Theta, Wrt
from torchsens.model.capture.tensors import map_tensors
from torchsens.programs.base import Program, State, StepInput


def over_groups(function: Callable[..., State], groups: int, *inputs: Any) -> State:
    """Apply `function` to each group of paths, and join its results along their first axis."""
    if groups == 1:
        return function(*inputs)
    grouped = map_tensors(lambda t: t.unflatten(0, (groups, -1)), inputs)
    return {name: t.flatten(0, 1) for name, t in torch.func.vmap(function)(*grouped).items()}


def as_adjoint(parameters: Theta, moving: State) -> State:
    """The cotangents from a pull-back over one group, as the entries of an adjoint."""
    nothing = next(iter(moving.values())).new_zeros(0)
    return moving | {"gradient": torch.cat([*(t.reshape(-1) for t in parameters), nothing])[None]}


def next_name(name: str) -> str:
    """The entry of `Adjoint.step`'s result that holds the state's `name` after the step."""
    return "next " + name


class Adjoint:
    """The transpose of `program`'s step, by its moving entries and the parameters in `wrt`."""

    def __init__(self, program: Program, wrt: Wrt, group: int | None) -> None:
        self.program, self.wrt = program, wrt
        self.group = group  # paths to a group; None puts a whole batch in one
        self.key = "adjoint", program.key, wrt.places

    def zeros(self, state: State, columns: int, groups: int | None = None) -> State:
        """An adjoint of zeros for the paths of `state`."""
        x = state[self.program.positions[0]]
        groups = groups or len(x) // (self.group or len(x))
        shapes: dict[str, Any] = {name: state[name].shape for name in self.program.moving}
        shapes["gradient"] = groups, self.wrt.size
        return {name: x.new_zeros(*shape, columns) for name, shape in shapes.items()}

    def step(self, at: StepInput, adjoint: State) -> State:
        """The adjoint before the step, from the one after it.

        The result also holds the state after the step, with each entry under its `next_name`.
        """
        program, wrt = self.program, self.wrt

        def pull_back(state: State, normals: Tensor, cotangents: State) -> State:
            def forward(chosen: Theta, moving: State) -> tuple[State, State]:
                group_at = at._replace(state=state, normals=normals)
                return program.step_in_parts(group_at, wrt.put(at.theta, chosen), moving)

            moving = {name: state[name] for name in program.moving}
            new, transpose, rest = torch.func.vjp(  # type: ignore[misc]
                forward, wrt.pick(at.theta), moving, has_aux=True
            )
            columns = torch.func.vmap(lambda c: as_adjoint(*transpose(c)), -1)(cotangents)
            before = {name: column.movedim(0, -1) for name, column in columns.items()}
            return before | {next_name(name): value for name, value in (new | rest).items()}

        gradient = adjoint["gradient"]
        cotangents = {name: adjoint[name] for name in program.moving}
        new = over_groups(pull_back, len(gradient), at.state, at.normals, cotangents)
        return new | {"gradient": gradient + new["gradient"]}
