"""The interface that every backend implements, and the values that pass through it."""

import abc
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.model import Theta
from torchsens.programs.adjoint import Adjoint
from torchsens.programs.base import Program, Settings, State


class Paths(NamedTuple):
    """A run of consecutive paths. The key and a path's number fix its noise."""

    key: int  # 64 bits
    first: int
    size: int


class Example(NamedTuple):
    """A few paths' worth of inputs, on which to trace and check a kernel."""

    theta: Theta
    settings: Settings
    state: State
    adjoint: State | None
    # Settings and states at times across the run, on which to verify too, and a key for them.
    later: Callable[[], list[tuple[Settings, State]]] = list
    digest: int = 0
    model: Hashable = None  # the same for all the kernels of one problem


class Launch(NamedTuple):
    """Some steps of a loop. Launches that continue one another must be split at even counts."""

    constants: Any  # from Kernel.bind
    state: State
    noise: Any  # from Kernel.noise, or from the launch before; it is never changed in place
    number: int  # of the first step
    steps: int  # in each leg
    legs: int = 1  # of equal length; between them the sums are read and set to zero
    end: Tensor | None = (
        None  # the entry `positions[0]` after the launch, which a replay must reach
    )
    numbers_continue: bool = (
        False  # whether step numbers continue across legs, or restart at `number`
    )


class Kernel(abc.ABC):
    """A program, and perhaps its adjoint, ready to run."""

    backend: str
    seconds: float  # a rough time for one step of one path, to size batches and launches
    overhead: float  # the time of a step that does not depend on the number of paths
    sweep: float = 1.0  # the cost of a forward pass and an adjoint's, in forward passes
    smallest_batch: int  # that is still efficient
    stack_bytes = 0  # that each of a GPU's threads needs, whatever the batch
    joins_legs = False  # whether a launch may have several legs
    stops_early = False  # whether `advance` ends once all adaptive paths have arrived

    def __init__(self, program: Program, adjoint: Adjoint | None) -> None:
        self.program, self.adjoint = program, adjoint

    @abc.abstractmethod
    def noise(self, paths: Paths) -> Any:
        """The state of these paths' random generator before their first step."""

    @abc.abstractmethod
    def normals(self, noise: Any, steps: int) -> Tensor:
        """What the next steps will draw: (steps, paths, normals)."""

    @abc.abstractmethod
    def bind(self, theta: Theta, settings: Settings) -> Any:
        """The parameters and the settings, in the form that `Launch.constants` takes."""

    @abc.abstractmethod
    def advance(self, launch: Launch) -> tuple[State, Any]:
        """The state and the noise after the launch."""

    def advance_legs(self, launch: Launch) -> tuple[State, Any, State]:
        """`advance`, with the program's logged entries at each leg's end, (paths, legs, ...)."""
        raise NotImplementedError

    def retrace_legs(self, launch: Launch, adjoint: State, sources: State) -> State:
        """`retrace`, given the cotangents of each leg's sums, (paths, legs, ..., columns)."""
        raise NotImplementedError

    @abc.abstractmethod
    def retrace(self, launch: Launch, adjoint: State) -> State:
        """Replay the launch exactly, and carry the adjoint from its end back to its start."""

    @abc.abstractmethod
    def taped_steps(self, steps: int) -> int:
        """The steps between checkpoints, for a path of this many."""

    @abc.abstractmethod
    def tape_bytes(self, steps: int) -> int:
        """The memory that each path of a batch needs to retrace a launch of this many steps."""
