"""The user's functions, called as the user's own loop would call them.

Nothing here is recorded, traced or cached, and no derivative is taken. A parameter is changed by
lending its tensor other data, so whatever reads that tensor sees the change.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchsens.model import Diffusion, Problem, Wrt
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.noise.private_generators import PrivateDraws
from torchsens.warmup.pilots.rates import Rates, spectral_radii

_RATE_PATHS = 64


class PlainModel:
    """States are (rows, d), as the user's functions take them, in batches of `unit` rows.

    A `unit` of 1 means that the functions take any number of rows.
    """

    def __init__(self, problem: Problem, wrt: Wrt) -> None:
        self.problem, self.wrt, self.unit = problem, wrt, problem.f.rows or 1
        self.starts = problem.model.x0.reshape(-1, problem.model.layout.size)
        self._f, self._g, self._phi = map(self._batched, (problem.f, problem.g, problem.phi))
        fields = problem.model.fields
        self._given = fields and fields.given
        self.draws = bool(self._given)  # whether the step draws its own random numbers from torch
        self._with_autograd = False
        self.seed(0)

    def _batched(self, part: PureFunction) -> Callable[..., Tensor]:
        def copied(*args: Tensor) -> Tensor:  # the function may write to its arguments
            result = part.function(*map(Tensor.clone, args))
            result = result.detach() if result.requires_grad else result
            return result if result.dtype == args[-1].dtype else result.to(args[-1].dtype)

        def in_units(*args: Tensor) -> Tensor:
            return torch.cat([copied(*args[:-1], x) for x in args[-1].split(self.unit)])

        return copied if self.unit == 1 else in_units

    def prepare(self) -> None:
        """Turn autograd on if the model needs it. Otherwise it stays off, which is quicker."""
        try:
            self.fields(0.0, self.rows(self.starts, 8))
        except RuntimeError:
            self._with_autograd = True

    def rows(self, states: Tensor, count: int) -> Tensor:
        """At least `count` rows, taken evenly from the states, in whole units."""
        states, count = states.reshape(-1, self.starts.shape[1]), count + -count % self.unit
        numbers = torch.arange(count, device=states.device)
        thin = self.unit == 1 and len(states) > count
        return states[numbers * len(states) // count if thin else numbers % len(states)]

    @contextmanager
    def at(self, shift: Tensor | None = None) -> Iterator[None]:
        """Within the block, the parameters are moved by `shift`, (entries,)."""
        capture, theta = self.problem.found.capture, self.problem.theta
        if shift is not None:
            theta = self.wrt.shifted(theta, shift)
        tensors = [*capture.sources, *capture.fixed.values()]
        values = [*capture.as_given(theta), *capture.fixed.values()]
        before = [tensor.data for tensor in tensors]
        try:
            for tensor, value in zip(tensors, values):
                tensor.data = value.to(self.problem.zero.device, copy=True)
            with capture.running_user_code(), torch.set_grad_enabled(self._with_autograd):
                yield
        finally:
            for tensor, data in zip(tensors, before):
                tensor.data = data

    def drift(self, t: Tensor, x: Tensor) -> Tensor:
        return self._f(t, x)

    def drawing_step(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        """A step of a map that draws random numbers, as the user wrote it.

        Its draws are not replaced by formulas in normals, so a fault in that replacement shows.
        """
        assert self._given
        drawn = self.problem.model.layout.drawn
        t, state = t.clone(), x[:, : x.shape[1] - drawn].clone()
        with self._generators:
            moved = self._given(t, state).detach().to(x.dtype)
        return (
            torch.nn.functional.pad(moved, (0, drawn)) + self.kick(t, x, normals)
            if drawn
            else moved
        )

    def seed(self, seed: int) -> None:
        """Seed the draws of `drawing_step`, so that two runs can have the same."""
        self._generators = PrivateDraws(self.problem.found.capture.generators, seed % 2**63)

    def kick(self, t: Tensor, x: Tensor, increment: Tensor) -> Tensor:
        """G ΔW. For Stratonovich noise, G is the mean of its values before and after."""
        kick = Diffusion(self._g(t, x)).times(increment)
        if self.problem.stratonovich:
            return (kick + Diffusion(self._g(t, x + kick)).times(increment)) / 2
        return kick

    def observe(self, t: float, x: Tensor) -> Tensor:
        """(rows, k)."""
        time = [x.new_full((), t)] if self.problem.phi.takes_time else []
        return self._phi(*time, x).reshape(len(x), -1)

    def fields(self, t: float, x: Tensor, shift: Tensor | None = None) -> Tensor:
        """The drift, the noise and the observable, side by side."""
        time = self.problem.zero + t
        with self.at(shift):
            return torch.cat([self._f(time, x), self._g(time, x).flatten(1), self.observe(t, x)], 1)

    def rates(self, t: float, x: Tensor) -> Rates:
        time, x = self.problem.zero + t, self.rows(x, _RATE_PATHS)
        with self.at():
            radii = spectral_radii(lambda x: self._f(time, x), lambda x: self._g(time, x), x)
        return Rates.among(radii)
