"""One step of a stepper with an estimator's pull: the formula that every program is built on."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.estimators import Estimator
from torchsens.model import Diffusion, Problem
from torchsens.programs.base import State, StepInput
from torchsens.steppers import AdaptiveEuler, Stepper
from torchsens.steppers.adaptive import default_rule
from torchsens.steppers.platen import platen_kick


class Moved(NamedTuple):
    """The result of one step."""

    flowed: Tensor  # (paths, d), before the kick
    x: Tensor  # (paths, d)
    weight: Tensor | None  # (paths,), the increment of the weight M


class Dynamics:
    """A model's step. With no estimator, or one that has no weight, it is the plain scheme."""

    def __init__(self, problem: Problem, stepper: Stepper, estimator: Estimator | None) -> None:
        self.problem, self.stepper = problem, stepper
        self.estimator = estimator if estimator and estimator.weighted else None
        self.adaptive = isinstance(stepper, AdaptiveEuler)
        all_pulled = self.estimator and self.estimator.pulls_all and problem.found.invertible
        self.has_tangent = not all_pulled or stepper.answers
        self._structure, linear = stepper.structure(problem), problem.found.linear
        form = linear and (linear.values.ndim, linear.basis)
        self.key = problem.key, type(stepper), type(self.estimator), form

    def diffusion(self, at: StepInput, t: Tensor, x: Tensor) -> Diffusion:
        noise = self.problem.diffusion(at.theta, self._clamp_time(at, t), x, at.settings)
        return noise.scaled(at.settings["heat"])

    def drift(self, at: StepInput, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.drift(at.theta, self._clamp_time(at, t), x)

    def observe(self, at: StepInput, t: Tensor, x: Tensor) -> Tensor:
        return self.problem.observe(at.theta, x, self._clamp_time(at, t))

    def _clamp_time(self, at: StepInput, t: Tensor) -> Tensor:
        """Keep `t` inside the stretch, so a step sees its own side of a discontinuity in time."""
        if not self.problem.found.timed:
            return t
        return t.clamp(at.settings["earliest"], at.settings["latest"])

    def advance(
        self, at: StepInput, t: Tensor, x: Tensor, h: Tensor, variance: Tensor, increment: Tensor
    ) -> Moved:
        """Flow for `h`, then kick by a Brownian `increment` of this `variance`.

        `x` is (paths, d) and `increment` (paths, m). The times have no axes, or are (paths,).

        `tangent` is zero in value, and so are the pull and the weight. The derivative of this
        function, in either mode, is the estimator's recursion:
        y' = ỹ + ∂G ΔW − G G⁺ pull and M' = M + <G⁺ pull, ΔW> / variance.
        """
        stepper, constants, flowed = self.stepper, self._constants(at), self.flow(at, t, x, h)
        if self.problem.found.noiseless:
            return Moved(flowed, flowed, None)
        pull = None
        if self.estimator:
            before, after, strength = tangent(x), tangent(flowed), at.settings["strength"]
            pull = self.estimator.pull(stepper, strength, before, after, column(variance))
        if stepper.splits:
            moved = self.split_kick(at, t + h, flowed, pull, variance, increment)
        else:
            noise = stepper.noise(self.diffusion(at, t, x), **constants)
            moved = self.kick(noise, flowed, pull, variance, increment)
        if not stepper.answers:
            return moved
        return moved._replace(
            x=stepper.answer(partial(self.drift, at), t + h, *moved[:2], **constants)
        )

    def _constants(self, at: StepInput) -> dict[str, Any]:
        """The stepper's keyword arguments: the settings named "stepper.*", and its structure."""
        pairs = ((name.partition("stepper."), value) for name, value in at.settings.items())
        return {name: value for (_, found, name), value in pairs if found} | self._structure

    def flow(self, at: StepInput, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        return self.stepper.flow(partial(self.drift, at), t, x, column(h), **self._constants(at))

    def kick(
        self,
        noise: Diffusion,
        flowed: Tensor,
        pull: Tensor | None,
        variance: Tensor,
        increment: Tensor,
    ) -> Moved:
        """Add the noise, and trade `pull` of the tangent for a weight."""
        kicked = flowed + noise.times(increment)
        if pull is None:
            return Moved(flowed, kicked, None)
        shift = noise.solve(pull)
        weight = _weight(shift, increment, variance)
        if not self.has_tangent:
            return Moved(flowed, kicked.detach(), weight)
        taken = pull if self.problem.found.invertible else noise.times(shift)
        return Moved(flowed, kicked - taken, weight)

    def split_kick(
        self,
        at: StepInput,
        t: Tensor,
        flowed: Tensor,
        pull: Tensor | None,
        variance: Tensor,
        increment: Tensor,
    ) -> Moved:
        """`kick` for a splitting scheme, to weak order 2. `increment` may end in spare normals.

        Noise that depends on the state makes the kick nonlinear, so the pull shifts ΔW itself.
        """
        noise_at = partial(self.diffusion, at, t)
        if self.problem.found.additive:
            return self.kick(noise_at(flowed), flowed, pull, variance, increment)
        size, weight = self.problem.noise_size, None
        increment, spare = increment[:, :size], increment[:, size:]
        if pull is not None:
            shift = noise_at(flowed).solve(pull)
            increment, weight = increment - shift, _weight(shift, increment, variance)
        move = platen_kick(noise_at, flowed, increment, spare, variance)
        return Moved(flowed, flowed + move, weight)

    def adaptive_step(self, at: StepInput, t: Tensor, x: Tensor, delta: Tensor) -> Tensor:
        """The step from `x`, in the clock's float64, and a constant to every derivative."""
        problem, settings = self.problem, at.settings
        if problem.model.rule:
            factor = problem.found.parts[3](at.theta, None, x).detach()
        else:
            f = self.drift(at, t, x).detach()
            factor = default_rule(x.detach(), f, settings["radius"], settings["rate"])
        return (delta * factor).double().clamp(max=at.state["left"])

    def time(self, at: StepInput, path_steps: int = 1) -> Tensor:
        """The time at the start of a program's step, which spans `path_steps` steps of h."""
        if self.adaptive:
            return at.settings["end"] - at.state["left"]
        return at.settings["start"] + at.number * path_steps * at.settings["h"]

    def start_clock(self, x: Tensor) -> State:
        """The entries in which an adaptive path keeps its time left and counts its steps."""
        if not self.adaptive:
            return {}
        return {"left": x.new_zeros(len(x), dtype=torch.float64), "steps": x.new_zeros(len(x))}


def _weight(shift: Tensor, increment: Tensor, variance: Tensor) -> Tensor:
    """The derivative of the log likelihood ratio of that shift of the increment."""
    return (shift * increment).sum(-1) / variance.clamp(min=1e-30)


def tangent(z: Tensor) -> Tensor:
    """Zero, with the derivative of `z`."""
    return z - z.detach()


def column(number: Tensor) -> Tensor:
    """A number, shared or one for each path, shaped to multiply (paths, d)."""
    return number[:, None] if number.ndim else number
