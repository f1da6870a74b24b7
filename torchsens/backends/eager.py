"""The torch backend: a Python loop over batched tensors, on any device."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Example, Kernel, Launch, Paths
from torchsens.backends.normals import Normals
from torchsens.backends.stages import Stage, cut
from torchsens.backends.trace import Step, trace
from torchsens.cache import Cache
from torchsens.problem.capture import Theta
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program, Settings, State, Turn

_STAGES: Cache[list[Stage]] = Cache(256)
_COSTS: Cache["_Cost"] = Cache(256)


class _Cost(NamedTuple):
    operations: int
    numbers: float  # that one path's turn computes


class TorchKernel(Kernel):
    """Runs the traced graph of the step, or the step itself if it hands values to Python."""

    backend = "torch"
    smallest_batch = 1024

    def __init__(self, program: Program, adjoint: Adjoint | None, example: Example) -> None:
        super().__init__(program, adjoint)
        self._like = next(iter(example.state.values()))
        self._width = sum(t[0].numel() for t in example.state.values()) + program.normals
        self._cost = _COSTS.get(program.key, lambda: self._measure(example))
        slowness = 1.0 if self._like.is_cpu else 0.02
        self.seconds = 1e-9 * self._cost.numbers * slowness
        self.overhead = 3e-6 * self._cost.operations

    def _measure(self, example: Example) -> _Cost:
        if self.program.python_read:
            return _Cost(1000, 30.0 * self._width + sum(t.numel() for t in example.theta) / 8)
        paths = len(self._like)
        normals = self._like.new_zeros(paths, self.program.normals)
        turn = Turn(*example[:3], normals, self._indices(0, 1)[0])
        values = [node.meta.get("val") for node in trace(self.program.step, turn).graph.nodes]
        sizes = [v.numel() for v in values if isinstance(v, Tensor) and not v._is_view()]
        return _Cost(len(values), sum(size / paths for size in sizes if size % paths == 0))

    def noise(self, paths: Paths) -> Normals:
        return Normals(paths)

    def bind(self, theta: Theta, settings: Settings) -> tuple[Theta, Settings]:
        return theta, settings

    def segment(self, turns: int) -> int:
        return math.isqrt(turns) + 1

    def tape_bytes(self, turns: int) -> int:
        return int(self._like.element_size() * (turns * self._width + 2 * self._cost.numbers))

    def _indices(self, first: int, turns: int) -> Tensor:
        return torch.arange(first, first + turns, dtype=torch.float64, device=self._like.device)

    def _prepare(
        self, key: Any, step: Step, turn: Turn, adjoint: State | None = None
    ) -> Callable[..., State]:
        """`step` for a launch whose turns all look like this one."""
        if self.program.python_read:
            return step
        constants = [*turn.theta, *turn.settings.values()]
        varying = [*turn.state.values(), *(adjoint or {}).values()]
        setup, body = _STAGES.get(
            (key, *(t.shape for t in varying)),
            lambda: cut(trace(step, turn, adjoint), [len(constants), 2 + len(varying)]),
        )
        fixed, names = setup(*constants)[0], list(adjoint or turn.state)

        def run(turn: Turn, adjoint: State | None = None) -> State:
            inputs = (*turn.state.values(), *(adjoint or {}).values(), *fixed)
            return dict(zip(names, body(turn.index, turn.normals, *inputs)[1]))

        return run

    def _forward(self, launch: Launch, tape: list[Turn] | None) -> State:
        state, step = launch.state, None
        normals = launch.noise.draw(launch.turns, self.program.normals, self._like)
        for index, draw in zip(self._indices(launch.index, launch.turns), normals):
            turn = Turn(*launch.constants, state, draw, index)  # type: ignore[call-arg]
            if tape is not None:
                tape.append(turn)
            step = step or self._prepare(self.program.key, self.program.step, turn)
            new = step(turn)
            state = {name: new[name] for name in state}
        return state

    def advance(self, launch: Launch) -> tuple[State, Normals]:
        return self._forward(launch, None), launch.noise.after(launch.turns)

    def retrace(self, launch: Launch, adjoint: State) -> State:
        assert self.adjoint
        tape: list[Turn] = []
        self._forward(launch, tape)
        step = self._prepare(self.adjoint.key, self.adjoint.step, tape[0], adjoint)
        for turn in reversed(tape):
            adjoint = step(turn, adjoint)
        return adjoint
