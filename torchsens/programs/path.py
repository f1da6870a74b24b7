"""A single path, with its weight and, for time averages, the running integral of the observable."""

import torch
from torch import Tensor

from torchsens.programs.base import Program, State, StepInput
from torchsens.programs.dynamics import Dynamics, Moved, column


class Path(Program):
    positions = ("x",)

    def __init__(
        self, dynamics: Dynamics, *, integrate: bool = False, moments: bool = False
    ) -> None:
        """With `moments`, the integral is of x and x² as well as φ, which comes last."""
        self.dynamics, self.integrate, self.moments = dynamics, integrate, moments
        problem = dynamics.problem
        # Only the trapezium rule keeps its order if φ jumps in time, or the steps are unequal.
        self.trapezium = integrate and (problem.phi.timed or bool(problem.timeline.breaks))
        self.key = "path", dynamics.key, integrate, moments, self.trapezium
        self.normals = 0 if problem.found.noiseless else dynamics.stepper.normals(problem)
        self.python_read = dynamics.problem.found.python_read
        self.adaptive = dynamics.adaptive
        self.sums = ("weight",) * bool(dynamics.estimator) + ("integral",) * integrate
        self.logged = (*self.sums, *self.positions * moments) if integrate else ()
        self.moving = self.positions * dynamics.has_tangent + self.sums

    def start(self, x: Tensor) -> State:
        columns = self.dynamics.problem.found.observed.numel() + 2 * x.shape[1] * self.moments
        shapes = {"weight": (), "integral": (columns,)}
        sums = {name: x.new_zeros(len(x), *shapes.get(name, ())) for name in self.sums}
        return {"x": x} | sums | self.dynamics.start_clock(x)

    def step(self, at: StepInput) -> State:
        state, moved, h = self.move(at)
        if self.integrate:
            state["integral"] = state["integral"] + column(h) * self._observe(at, moved, h)
        return state

    def move(self, at: StepInput) -> tuple[State, Moved, Tensor]:
        """The next state without its observation, the step's result, and the step's length."""
        dynamics, state, x = self.dynamics, dict(at.state), at.state["x"]
        t, h, variance = dynamics.time(at), at.settings["h"], at.settings["variance"]
        if self.adaptive:
            exact = dynamics.adaptive_step(at, t, x, h)
            h = variance = exact.to(x.dtype)
            state["left"] = state["left"] - exact
            state["steps"] = state["steps"] + (h > 0)
        moved = dynamics.advance(at, t, x, h, variance, column(variance.sqrt()) * at.normals)
        state["x"] = moved.x
        if moved.weight is not None:
            state["weight"] = state["weight"] + moved.weight
        return state, moved, h

    def _observe(self, at: StepInput, moved: Moved, h: Tensor) -> Tensor:
        """The observable's mean over the step, by a rule of the stepper's order."""
        dynamics, stepper, t = self.dynamics, self.dynamics.stepper, self.dynamics.time(at)

        def observe(x: Tensor, t: Tensor = t) -> Tensor:
            phi = dynamics.observe(at, t, x)
            return torch.cat([x, x * x, phi], 1) if self.moments else phi

        if self.trapezium and stepper.order > 1:
            end = moved.flowed if stepper.splits else moved.x
            return 0.5 * (observe(at.state["x"]) + observe(end, t + h))
        if stepper.splits:
            # The scheme is of second order at mid-kick, for which the two sides' mean stands in.
            return 0.5 * (observe(moved.flowed) + observe(moved.x))
        return observe(at.state["x"])
