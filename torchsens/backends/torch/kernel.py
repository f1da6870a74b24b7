"""The torch backend: a Python loop over batched tensors, on any device."""

import math
from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from torchsens.backends.base import Example, Kernel, Launch, Paths
from torchsens.backends.normals import Normals
from torchsens.backends.replay import check_replay
from torchsens.backends.torch.copies import scatter_directly
from torchsens.backends.torch.peephole import (
    drop_copies,
    fold_products,
    gather_constants,
    widen_factors,
)
from torchsens.backends.torch.spectra import save_transforms
from torchsens.backends.torch.stages import Stage, cut
from torchsens.backends.torch.strides import innermost, is_narrow, keep_innermost
from torchsens.backends.trace import trace
from torchsens.model import Theta
from torchsens.model.compat.private_api import is_view
from torchsens.programs.adjoint import Adjoint, next_name
from torchsens.programs.base import Program, Settings, State, StepInput
from torchsens.utils.cache import Cache


class _Cost(NamedTuple):
    operations: int
    numbers: float  # that one path's step computes


_KEPT_BYTES = 2**25
_STAGES: Cache[list[Stage]] = Cache(256)
_COSTS: Cache[_Cost] = Cache(256)


def _identity(launch: Launch) -> tuple[int, ...]:
    return id(launch.constants), id(launch.state), id(launch.noise), launch.steps


class DirectKernel(Kernel):
    """Calls the step itself on every step. It takes any model, Python control flow included."""

    backend = "torch"
    smallest_batch = 4096

    def __init__(self, program: Program, adjoint: Adjoint | None, example: Example) -> None:
        super().__init__(program, adjoint)
        self._like = next(iter(example.state.values()))
        self._width = sum(t[0].numel() for t in example.state.values()) + program.normals
        self._cost = self._measure(example)
        self.seconds = self._cost.numbers * (1e-9 if self._like.is_cpu else 2e-11)
        self.overhead = 3e-6 * self._cost.operations
        if example.adjoint:
            self.sweep = 2 + 2 * example.adjoint["gradient"].shape[-1]

    def _measure(self, example: Example) -> _Cost:
        return _Cost(1000, 30.0 * self._width + sum(t.numel() for t in example.theta) / 8)

    def noise(self, paths: Paths) -> Normals:
        return Normals(paths)

    def normals(self, noise: Normals, steps: int) -> Tensor:
        return torch.stack(list(noise.draw(steps, self.program.normals, self._like)))

    def bind(self, theta: Theta, settings: Settings) -> tuple[Theta, Settings]:
        return theta, settings

    def taped_steps(self, steps: int) -> int:
        # This length balances the checkpoints' memory against the tape's.
        best = math.sqrt(steps * self._width / max(self._width, self._cost.numbers))
        return 2 * max(2, round(best / 2))

    def tape_bytes(self, steps: int) -> int:
        return int(self._like.element_size() * self._cost.numbers * (steps + 2))

    def _draws(self, launch: Launch) -> Iterator[tuple[Tensor, Tensor]]:
        """Each step's index and normals."""
        indices = launch.number + torch.arange(launch.steps, device=self._like.device).double()
        return zip(indices, launch.noise.draw(launch.steps, self.program.normals, self._like))

    def _forward(self, launch: Launch, tape: list[Any] | None) -> State:
        """The state after the launch. Each step's input is recorded on the `tape`, if given."""
        (theta, settings), state = launch.constants, launch.state
        for index, normals in self._draws(launch):
            at = StepInput(theta, settings, state, normals, index)
            if tape is not None:
                tape.append(at)
            state = self.program.step(at)
        return state

    def _replay(self, launch: Launch, tape: list[Any]) -> None:
        end = self._forward(launch, tape)
        if launch.end is not None:
            check_replay(end[self.program.positions[0]], launch.end)

    def advance(self, launch: Launch) -> tuple[State, Normals]:
        return self._forward(launch, None), launch.noise.after(launch.steps)

    def retrace(self, launch: Launch, adjoint: State) -> State:
        assert self.adjoint
        tape: list[StepInput] = []
        self._replay(launch, tape)
        while tape:
            new = self.adjoint.step(tape.pop(), adjoint)
            adjoint = {name: new[name] for name in adjoint}
        return adjoint


class TracedKernel(DirectKernel):
    """Runs the traced graph, in stages: once for a launch, forward, and for an adjoint backward.

    The forward stage passes on what the backward one needs of it, so nothing is computed a third
    time. The first pass runs the same forward stage, which makes the replay exact.
    """

    def __init__(self, program: Program, adjoint: Adjoint | None, example: Example) -> None:
        super().__init__(program, adjoint, example)
        self._columns = example.adjoint["gradient"].shape[-1] if example.adjoint else 0
        # Each launch overwrites the last, so the allocator reuses its pages and faults in none.
        self._tape: list[Any] = []
        self._narrow = is_narrow(self._like[0].numel())
        self._set_up: tuple[Any, int, tuple[list[Any], list[Stage]]] | None = None  # the last one
        self._kept: dict[tuple[int, ...], tuple[Launch, list[Any]]] = {}  # tapes of first passes
        self._room = _KEPT_BYTES if adjoint else 0

    def _laid_out(self, tensor: Tensor) -> Tensor:
        return innermost(tensor) if self._narrow else tensor

    def _input(self, theta: Theta, settings: Settings, state: State) -> StepInput:
        normals = self._like.new_zeros(len(next(iter(state.values()))), self.program.normals)
        number = normals.new_zeros((), dtype=torch.float64)
        return StepInput(theta, settings, state, normals, number)

    def _measure(self, example: Example) -> _Cost:
        def count() -> _Cost:
            paths, module = len(self._like), trace(self.program.step, at, names)
            self._measured[paths] = module
            values = [node.meta.get("val") for node in module.graph.nodes]
            sizes = [v.numel() for v in values if isinstance(v, Tensor) and not is_view(v)]
            return _Cost(len(values), sum(size / paths for size in sizes if size % paths == 0))

        at, names = self._input(*example[:3]), list(example.state)
        self._measured: dict[int, fx.GraphModule] = {}  # by batch size, for `_stages` to reuse once
        return _COSTS.get(self.program.key, count)

    def _stages(self, launch: Launch) -> tuple[list[Any], list[Stage]]:
        """Run the stage that is needed once for a launch. Returns its results and the others."""
        (theta, settings), names = launch.constants, list(launch.state)
        size, last = len(launch.state[names[0]]), self._set_up
        if last and last[0] is launch.constants and last[1] == size and not self.program.held:
            return last[2]
        takes, gives = [len(theta) + len(settings), 2 + len(names)], [0, len(names)]
        held = self.program.held

        def make() -> list[Stage]:
            at = self._input(theta, settings, launch.state)
            if not self.adjoint:
                measured, counts = self._measured.pop(len(at.normals), None), (takes, gives)
                module = measured or trace(self.program.step, at, names)
            else:
                zeros = self.adjoint.zeros(launch.state, self._columns)
                module = trace(self.adjoint.step, at, [*map(next_name, names), *zeros], zeros)
                counts = [*takes, len(zeros)], [*gives, len(zeros)]
            if not self._narrow:
                drop_copies(module.graph)
            # The only complex settings are a stepper's Fourier symbols.
            symbols = [
                len(theta) + n for n, value in enumerate(settings.values()) if value.is_complex()
            ]
            save_transforms(module.graph, takes[0], symbols)
            widen_factors(module.graph, takes[0])
            if self._narrow:
                keep_innermost(module.graph, len(at.normals))
            scatter_directly(module.graph)
            gather_constants(module.graph, takes[0])
            fold_products(module.graph)
            # Work on held entries and constants alone is done once for a launch too.
            inputs = list(module.graph.find_nodes(op="placeholder"))[takes[0] :]
            for name in held:
                inputs[0].prepend(inputs[2 + names.index(name)])
            first, second, *more = counts[0]
            return cut(module, [first + len(held), second - len(held), *more], counts[1])

        adjoint = self.adjoint and (self.adjoint.key, self.adjoint.group, self._columns)
        setup, *rest = _STAGES.get((self.program.key, adjoint, size), make)
        held_entries = (self._laid_out(launch.state[name]) for name in held)
        fixed = setup(*theta, *settings.values(), *held_entries)[0]
        self._set_up = launch.constants, size, (fixed, rest)
        return fixed, rest

    def _forward(self, launch: Launch, tape: list[Any] | None) -> State:
        fixed, (forward, *_) = self._stages(launch)
        state = list(map(self._laid_out, launch.state.values()))
        changes = [name not in self.program.held for name in launch.state]
        for place, (index, normals) in enumerate(self._draws(launch)):
            handed, state = forward(index, normals, *compress(state, changes), *fixed)
            if tape is not None:
                tape[place : place + 1] = [handed]
        return dict(zip(launch.state, state))

    def advance(self, launch: Launch) -> tuple[State, Normals]:
        """While there is room, the tape is kept, which spares a short run its replay."""
        size, tape = len(next(iter(launch.state.values()))), None
        self._room -= int(self._like.element_size() * self._cost.numbers) * launch.steps * size
        if self._room > 0:
            tape = list[Any]()
            self._kept[_identity(launch)] = launch, tape
        return self._forward(launch, tape), launch.noise.after(launch.steps)

    def retrace(self, launch: Launch, adjoint: State) -> State:
        (fixed, (_, backward)), values = self._stages(launch), list(adjoint.values())
        values = [self._laid_out(t) if len(t) == launch.noise.paths.size else t for t in values]
        _, tape = self._kept.pop(_identity(launch), (None, self._tape))
        if tape is self._tape:
            self._replay(launch, tape)
        for handed in reversed(tape[: launch.steps]):
            values = backward(*values, *fixed, *handed)[1]
        return dict(zip(adjoint, values))
