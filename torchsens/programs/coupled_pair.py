"""A fine and a coarse Euler path on one Brownian motion, held together by a spring.

At the start of each of its steps, a side freezes the shift G⁺ K (other − self). It is then an
ordinary path driven by ΔW^Q = ΔW + h · shift, and R is the exact likelihood ratio of that change.
The shift is a constant to every derivative, so each side's tangent is that of a plain run.
"""

import torch
from torch import Tensor

from torchsens.programs.base import Program, State, StepInput
from torchsens.programs.dynamics import Dynamics, Moved, column

SIDES = ("fine", "coarse")


def _log_ratio(shift: Tensor, increment: Tensor, h: Tensor) -> Tensor:
    """The log likelihood ratio of one shifted increment: −<shift, ΔW> − ½ h |shift|²."""
    return -(shift * (increment + 0.5 * column(h) * shift)).sum(-1)


class CoupledPair(Program):
    """With fixed steps, one step of the program is two fine steps of `h` and a coarse one."""

    positions = ("fine.x", "coarse.x")
    path_steps = 3

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics
        self.key = "pair", dynamics.key
        self.adaptive = dynamics.adaptive
        self.normals = dynamics.problem.noise_size * (1 if self.adaptive else 2)
        self.python_read = dynamics.problem.found.python_read
        weights = ("fine.weight", "coarse.weight") if dynamics.estimator else ()
        self.sums = ("fine.log_ratio", "coarse.log_ratio", *weights)
        self.moving = self.positions * dynamics.has_tangent + weights

    def start(self, x: Tensor) -> State:
        return dict.fromkeys(self.positions, x) | {name: x.new_zeros(len(x)) for name in self.sums}

    def _shift(self, at: StepInput, t: Tensor, x: Tensor, other: Tensor) -> Tensor:
        """G⁺ K (other − x), the drift that the coupling adds to the Brownian motion."""
        pull = at.settings["coupling"] * (other - x).detach()
        return self.dynamics.diffusion(at, t, x).solve(pull)

    def _drive(
        self, at: StepInput, t: Tensor, x: Tensor, h: Tensor, shift: Tensor, increment: Tensor
    ) -> Moved:
        """A plain step under the shifted increment ΔW + h · shift."""
        return self.dynamics.advance(at, t, x, h, h, increment + column(h) * shift)

    def step(self, at: StepInput) -> State:
        state, h = dict(at.state), at.settings["h"]
        t = self.dynamics.time(at, 2)
        first, second = (h.sqrt() * at.normals).chunk(2, -1)

        def advance_side(side: str, t: Tensor, h: Tensor, other: Tensor, increment: Tensor) -> None:
            x = state[f"{side}.x"]
            shift = self._shift(at, t, x, other)
            moved = self._drive(at, t, x, h, shift, increment)
            state[f"{side}.x"] = moved.x
            _add(state, f"{side}.log_ratio", _log_ratio(shift, increment, h))
            _add(state, f"{side}.weight", moved.weight)

        fine, coarse = state["fine.x"], state["coarse.x"]
        halfway = self._drive(at, t, coarse, h, self._shift(at, t, coarse, fine), first).x
        advance_side("fine", t, h, coarse, first)
        advance_side("fine", t + h, h, halfway, second)
        advance_side("coarse", t, 2 * h, fine, first + second)
        return state


class AdaptiveCoupledPair(CoupledPair):
    """Each side has its own grid, and a step goes to whichever grid point comes next."""

    def start(self, x: Tensor) -> State:
        state = super().start(x) | self.dynamics.start_clock(x)
        noise = x.new_zeros(len(x), self.normals)
        for side in SIDES:
            state[f"{side}.now"] = x  # the Euler interpolant at the present instant
            state[f"{side}.shift"] = state[f"{side}.increment"] = noise
            state[f"{side}.h"] = state[f"{side}.wait"] = state["left"]
        return state

    def step(self, at: StepInput) -> State:
        state, dtype = dict(at.state), at.normals.dtype
        now = self.dynamics.time(at)
        began = {}
        for side, other, scale in (("fine", "coarse", 1), ("coarse", "fine", 2)):
            x, fresh = state[f"{side}.x"], state[f"{side}.wait"] <= 0
            earlier = now - state[f"{side}.h"] + state[f"{side}.wait"]
            began[side] = t = torch.where(fresh, now, earlier)
            h = self.dynamics.adaptive_step(at, t, x, scale * at.settings["h"])
            shift = self._shift(at, t, x, state[f"{other}.now"])
            for name, value in (("h", h), ("wait", h), ("shift", shift), ("increment", 0 * shift)):
                mask = fresh if value.ndim == 1 else column(fresh)
                state[f"{side}.{name}"] = torch.where(mask, value, state[f"{side}.{name}"])

        exact = torch.minimum(state["fine.wait"], state["coarse.wait"])
        dt = exact.to(dtype)
        increment = column(dt.sqrt()) * at.normals
        _add(state, "left", -exact)
        for side in SIDES:
            x, shift = state[f"{side}.x"], state[f"{side}.shift"]
            _add(state, f"{side}.wait", -exact)
            _add(state, f"{side}.increment", increment)
            _add(state, f"{side}.log_ratio", _log_ratio(shift, increment, dt))
            elapsed = (state[f"{side}.h"] - state[f"{side}.wait"]).to(dtype)
            moved = self._drive(at, began[side], x, elapsed, shift, state[f"{side}.increment"])
            arrived = ~(state[f"{side}.wait"] > 0)  # true of NaN, which must reach x
            state[f"{side}.now"] = moved.x.detach()
            state[f"{side}.x"] = torch.where(column(arrived), moved.x, x)
            _add(state, "steps", arrived & (dt > 0))
            if moved.weight is not None:
                _add(state, f"{side}.weight", torch.where(arrived, moved.weight, 0))
        return state


def _add(state: State, name: str, amount: Tensor | None) -> None:
    if amount is not None:
        state[name] = state[name] + amount
