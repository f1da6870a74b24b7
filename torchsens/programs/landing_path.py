"""A path that ends every step on its true state, so that one launch can log it at many times."""

from torch import Tensor

from torchsens.programs.base import Program, State, StepInput
from torchsens.programs.dynamics import Dynamics


class LandingPath(Program):
    """A splitting scheme takes both of its half kicks in each step, and so draws twice as much."""

    positions = logged = ("x",)

    def __init__(self, dynamics: Dynamics) -> None:
        problem, stepper = dynamics.problem, dynamics.stepper
        self.dynamics, self.key = dynamics, ("landing", dynamics.key)
        self.halves = stepper.splits and not problem.found.noiseless
        self.normals = (
            0 if problem.found.noiseless else stepper.normals(problem) * (1 + self.halves)
        )
        self.python_read = problem.found.python_read

    def start(self, x: Tensor) -> State:
        return {"x": x}

    def step(self, at: StepInput) -> State:
        dynamics, x = self.dynamics, at.state["x"]
        t, variance = dynamics.time(at), at.settings["variance"] / (1 + self.halves)
        increment = variance.sqrt() * at.normals
        if self.halves:
            first, increment = increment.chunk(2, 1)
            x = dynamics.split_kick(at, t, x, None, variance, first).x
        return {"x": dynamics.advance(at, t, x, at.settings["h"], variance, increment).x}
