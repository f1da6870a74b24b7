"""The interface of a program: what a backend runs, and what `Tangent` and `Adjoint` need."""

import abc
from typing import NamedTuple

from torch import Tensor

from torchsens.model import Theta

State = dict[str, Tensor]  # every entry has the paths on its first axis
Settings = dict[str, Tensor]  # numbers that all paths share: changing one compiles nothing


class StepInput(NamedTuple):
    """The inputs of one step of the loop."""

    theta: Theta
    settings: Settings
    state: State
    normals: Tensor  # (paths, Program.normals)
    number: Tensor  # () float64, counted from the start of the stretch


class Program(abc.ABC):
    """The state of some paths, and a pure step from one state to the next."""

    key: tuple[object, ...]  # equal keys promise equal traces
    normals: int  # standard normals for each path and step
    python_read: str = ""  # why the step cannot be traced, if it cannot
    # With adaptive steps, state["left"] is the time to go and state["steps"] counts. A step must
    # leave a path with no time left as it is, so a backend is free to skip it.
    adaptive: bool = False

    positions: tuple[str, ...] = ()  # entries that begin at x0
    sums: tuple[str, ...] = ()  # entries that are read and set to zero at the end of each leg
    logged: tuple[str, ...] = ()  # entries that a launch of several legs reads at the end of each
    moving: tuple[str, ...] = ()  # entries whose derivatives are carried
    held: tuple[str, ...] = ()  # entries that no step changes, in a program with no adjoint
    path_steps: int = 1  # the cost of one step, in steps of a single path

    @abc.abstractmethod
    def start(self, x: Tensor) -> State:
        """The state of paths that begin at `x`, (paths, d)."""

    @abc.abstractmethod
    def step(self, at: StepInput) -> State:
        """The next state, with the same entries."""

    def step_in_parts(self, at: StepInput, theta: Theta, moving: State) -> tuple[State, State]:
        """The step as a function of what is differentiated: the moving entries, and the rest."""
        new = self.step(at._replace(theta=theta, state=at.state | moving))
        return {name: new.pop(name) for name in self.moving}, new
