"""A program compiled by Dr.Jit."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Example, Kernel, Launch, Paths
from torchsens.backends.fused.box_muller import seed_words
from torchsens.backends.fused.device import device_for
from torchsens.backends.fused.formula import Formula, load_of
from torchsens.backends.fused.loops import Loops, ScalarLayout
from torchsens.backends.replay import check_replay
from torchsens.errors import NotFusable
from torchsens.model import Theta
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program, Settings, State, StepInput


class _Constants(NamedTuple):
    tensors: list[Tensor]
    array: Any
    streams: list[Any]  # of the forward formula, and of any backward one


class FusedKernel(Kernel):
    """Runs all the steps of a launch in one compiled loop, with one path in each lane."""

    backend = "fused"
    stops_early = True
    overhead = 0.0
    smallest_batch = 256

    def __init__(self, program: Program, adjoint: Adjoint | None, example: Example) -> None:
        super().__init__(program, adjoint)
        like = next(iter(example.state.values()))
        self._device, self._dtype = device_for(like.device), like.dtype
        if program.python_read:
            raise NotFusable(f"{program.python_read}, and a trace would freeze the answer")
        state, cotangents = _first_path(example.state), _first_path(example.adjoint or {})
        load_of(max(sum(t.numel() for t in part.values()) for part in (state, cotangents)))

        index = like.new_zeros((), dtype=torch.float64)
        normals = like.new_zeros(1, program.normals)
        at = StepInput(example.theta, example.settings, state, normals, index)
        forward = Formula(program.step, at, None, program.held)
        backward = Formula(adjoint.step, at, cotangents) if adjoint else None
        self.joins_legs = bool(program.logged) and not program.adaptive
        self._logged = program.logged if self.joins_legs else ()
        self._sourced = [name for name in self._logged if name in cotangents]
        first = program.positions[0]
        layout = ScalarLayout(
            program.normals,
            _places(state, "left")[0] if program.adaptive else None,
            [place for name in program.sums for place in _places(state, name)],
            [_places(state, name) for name in self._logged],
            [_places(cotangents, name) for name in self._sourced],
            ([n for n in state if state[n].numel()].index(first), _places(state, first)),
        )
        self._loops = loops = Loops(self._device, forward, backward, layout)
        words = like.element_size() // 4
        # Tapes of an even length would put each step's entries in the same few sets of the cache.
        loops.tape_steps = max(2, self._device.tape_entries // words // (len(loops.taped) or 1)) | 1
        self.stack_bytes = 4 * words * loops.tape_steps * len(loops.taped)
        # Freezing records each launch once for each batch size, and replays it without Python.
        self._advance, self._retrace = (
            self._device.dr.freeze(loop, limit=32, warn_after=2**30, auto_opaque=False)
            for loop in (lambda *a: loops.advance(*a), lambda *a: loops.retrace(*a))
        )
        cost = (forward.cost + 25 * program.normals) * words
        self.seconds = cost * (1e-11 if like.is_cpu else 2e-13)
        self.sweep = 2 + backward.cost / (cost / words) if backward else 1.0
        self.load = max(forward.load, backward.load if backward else 0)

    def noise(self, paths: Paths) -> list[Any]:
        return seed_words(self._device, paths)

    def bind(self, theta: Theta, settings: Settings) -> Any:
        tensors = self._loops.forward.extended([*theta, *settings.values()])
        flat = torch.cat([t.reshape(-1) for t in tensors])
        formulas = filter(None, (self._loops.forward, self._loops.backward))
        streams = [formula.stream(self._device, flat) for formula in formulas]
        return _Constants(tensors, self._device.constants(flat), streams)

    def taped_steps(self, steps: int) -> int:
        # Tape is cheap and launches are expensive, above all beside the step of a small state.
        ratio = max(4.0, 512 / max(6, len(self._loops.taped)))
        balanced = math.inf if self.joins_legs else math.ceil(math.sqrt(steps * ratio))
        return int(min(self._loops.tape_steps - 1, balanced))

    def tape_bytes(self, steps: int) -> int:
        return 0  # on the stack of each worker, whatever the batch

    def _launch(self, loop: Callable[..., Any], launch: Launch, *more: Iterable[Tensor]) -> Any:
        device, dr = self._device, self._device.dr
        taken: set[int] = set()
        arrays = [
            [device.array(tensor, taken) for tensor in tensors if tensor.numel()]
            for tensors in (launch.state.values(), *more)
        ]
        span = device.types.Float64(
            launch.number, launch.steps, launch.legs, launch.steps * launch.numbers_continue
        )
        _, array, streams = launch.constants
        device.before_launch()
        with device.exact():
            sizes = len(launch.noise[0]), launch.legs if loop is self._advance else 0
            result = loop(*sizes, array, streams, span, launch.noise, *arrays)
        dr.sync_thread()
        return result

    def advance(self, launch: Launch) -> tuple[State, list[Any]]:
        return self.advance_legs(launch)[:2]

    def advance_legs(self, launch: Launch) -> tuple[State, list[Any], State]:
        per_path = self._loops.forward.for_each_path(launch.constants.tensors, launch.state)
        arrays, words, logs = self._launch(self._advance, launch, per_path)
        shapes = {name: launch.state[name].shape for name in self._logged}
        read = {
            n: log.torch().view(s[0], launch.legs, *s[1:])
            for (n, s), log in zip(shapes.items(), logs)
        }
        return _tensors(arrays, launch.state), words, read

    def retrace(self, launch: Launch, adjoint: State) -> State:
        return self.retrace_legs(launch, adjoint, adjoint)

    def retrace_legs(self, launch: Launch, adjoint: State, sources: State) -> State:
        if launch.steps * launch.legs > self._loops.tape_steps:
            raise ValueError("the launch is longer than the tape")
        sourced = [sources[name] for name in self._sourced]
        arrays, ends = self._launch(self._retrace, launch, adjoint.values(), sourced)
        if ends and launch.end is not None:
            check_replay(ends[0].torch().view(launch.end.shape), launch.end)
        return _tensors(arrays, adjoint)

    def normals(self, noise: list[Any], steps: int) -> Tensor:
        if not self.program.normals:
            return noise[0].torch().new_empty(steps, len(noise[0]), 0, dtype=self._dtype)
        with self._device.exact():
            drawn = torch.stack([normal.torch() for normal in self._loops.peek(noise, steps)])
        return drawn.unflatten(0, (steps, -1)).transpose(1, 2).to(self._dtype)


def _first_path(state: State) -> State:
    return {name: tensor[:1] for name, tensor in state.items()}


def _places(state: State, name: str) -> list[int]:
    """Where the entry `name` lies among one path's scalars."""
    names = [owner for owner, tensor in state.items() for _ in range(tensor.numel())]
    return [place for place, owner in enumerate(names) if owner == name]


def _tensors(arrays: list[Any], like: State) -> State:
    """Dr.Jit's arrays as a state with the entries and shapes of `like`."""
    rest = iter(arrays)
    return {n: next(rest).torch().view(t.shape) if t.numel() else t for n, t in like.items()}
