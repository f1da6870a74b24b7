"""Evaluate a user's function near the states that paths visit, and estimate its rounding error."""

import contextlib
import copy
import functools
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import alike
from torchsens.model.capture.tensors import Theta
from torchsens.model.entry_sizes import size_of
from torchsens.model.problem import Problem
from torchsens.model.smoothness.double_precision import Widened
from torchsens.utils.host import to_host
from torchsens.utils.irregular_numbers import irregular_like
from torchsens.utils.rounding import FORMULA_ULPS

Shift = dict[int, Tensor]  # a change of theta, by place

_BATCH_NUMBERS = 2**11  # in a batch of states or of results, which bounds the cost for a field
_MANY_WEIGHTS = 2**12  # past which a network gets a quarter of the states
_NUDGE = 64  # in eps: how far the state is moved to measure the effect of rounding it
_FAR = 256  # times the state's size: far enough for a saturated switch to have flipped
_LARGEST_TERM = 1e6  # that is assumed to cancel unseen; a larger value far out is just growth


def heading(value: Tensor, phase: float = 0.0) -> Tensor:
    """A change of about each entry's own size, irregular so that no two of them cancel."""
    return size_of(value) * (0.75 + 0.25 * irregular_like(value, phase))


class GaugeReading(NamedTuple):
    x: Tensor
    values: Tensor
    rounding: Tensor  # of the values


class Gauge:
    """Evaluates the function itself, with no trace, and in float64 if it can run in that.

    States are (times, n, d), a batch for each of `times`, and values are (times, n, columns). They
    are on the host if the function runs there too, as each small call to a GPU is expensive.
    """

    def __init__(self, problem: Problem, part: PureFunction) -> None:
        self.problem, self.part = problem, copy.copy(part)
        self.part.join = None  # if a path is a whole batch, each row is examined separately
        self.columns = part.example[0].numel()
        probes = (not problem.timeline.breaks and problem.found.visits) or problem.probes()
        self.times = sorted({t for t, _ in probes}) if part.timed else [0.0]
        self.leaves_torch = bool(part.recording.python_sources - {"t"})
        self.large = sum(map(Tensor.numel, problem.theta)) > _MANY_WEIGHTS
        theta, trial = self._on_the_host() or (problem.theta, problem.found.trial)
        self.device = trial.device
        self._choose_precision(theta, trial)
        self.eps = torch.finfo(self.dtype).eps
        seen = [x for _, x in problem.found.visits]
        self.near = self.native(torch.cat([trial, problem.starts[: len(trial)].to(self.device)]))
        self.states = self.native(torch.cat(seen)) if seen else self.near
        self.spread = self.states.std(0)
        self.spread = torch.where(self.spread > 0, self.spread, self.near.std(0))
        # A map's draws stay fixed along every segment, as they do under a bump.
        size = self.spread.shape[0]
        self.moving = torch.arange(size, device=self.device) < size - problem.model.layout.drawn
        self.spread = self.spread * self.moving

    def _on_the_host(self) -> tuple[Theta, Tensor] | None:
        """Theta and the trial states on the host, if the function gives the same values there."""
        part, problem = self.part, self.problem
        if problem.zero.is_cpu or self.large or not part.is_portable:
            return None
        example = part.example.detach().to(problem.zero)
        example, x, trial, *theta = to_host(
            example, part.trial, problem.found.trial, *problem.theta
        )
        value = part.attempt(tuple(theta), 0.0, x)  # NaN if it holds a table on its device, say
        same = value.is_cpu and value.isfinite().all() and alike(value, example)
        return (tuple(theta), trial) if same else None

    def _choose_precision(self, theta: Theta, trial: Tensor) -> None:
        def run(dtype: torch.dtype, precision: AbstractContextManager[object]) -> Tensor:
            self.dtype, self.precision = dtype, precision
            self.theta = tuple(tensor.to(dtype) for tensor in theta)
            return self.values(self.spread_out(trial, self.count(8)))

        mode = Widened()
        if run(torch.float64, mode).isnan().all():
            run(self.problem.zero.dtype, contextlib.nullcontext())
        elif self.part.strategy.is_plain and not (mode.needed or self.part.recording.python_read):
            self.precision = contextlib.nullcontext()  # the mode would double the cost

    def at(self, times: Sequence[float]) -> "Gauge":
        """The same gauge at other times. It keeps the rounding estimates made over all times."""
        other = copy.copy(self)
        other.cancellation, other.variation = self.cancellation, self.variation
        other.times = list(times)
        return other

    def native(self, x: Tensor) -> Tensor:
        """`x` as rows that the function takes, in the gauge's dtype and on its device."""
        return x.reshape(-1, self.part.trial.shape[1]).to(self.device, self.dtype)

    def count(self, most: int) -> int:
        """How many states to take at each time: fewer for a large model, and whole batches."""
        rows, width = self.part.rows, max(self.columns, self.part.trial.shape[1])
        most //= 4 if self.large else 1
        count = max(2, min(most, _BATCH_NUMBERS // width) // min(4, len(self.times)))
        return rows * min(4, -(-count // rows)) if rows else count

    def spread_out(self, states: Tensor, count: int, phase: int = 0) -> Tensor:
        """`count` of the `states` for each time, picked irregularly, each in its own row."""
        paths = self.native(states).unflatten(0, (-1, self.problem.found.rows))
        order = irregular_like(paths[:, 0, 0], phase).argsort()
        total = len(self.times) * count // self.problem.found.rows
        taken = torch.arange(total, device=self.device)
        return paths[order[taken % len(order)]].reshape(len(self.times), count, -1)

    def pairs(self, count: int) -> tuple[Tensor, Tensor]:
        """The ends of segments between visited states. Every fourth comes from near x0."""
        start, end = (self.spread_out(self.states, count, phase) for phase in (1, 2))
        start[:, 3::4] = self.spread_out(self.near, count)[:, 3::4]
        return start, end.where(self.moving, start)

    def points(self, most: int) -> Tensor:
        """States along those segments. None is on a kink, as x0 or an absorbed path may be."""
        start, end = self.pairs(self.count(most))
        # Squaring puts many of them near an end, where the extreme states are.
        share = irregular_like(start[..., :1], 3).square()
        return start.lerp(end, share) + 1e-3 * self.spread * (1.5 + irregular_like(start, 4))

    def shifted(self, shift: Shift, factor: Tensor | float, theta: Theta | None = None) -> Theta:
        pairs = enumerate(theta or self.theta)
        return tuple(tensor + factor * shift[p] if p in shift else tensor for p, tensor in pairs)

    def headings(self, places: Iterable[int]) -> Shift:
        return {place: heading(self.theta[place], place) for place in places}

    def values(self, x: Tensor, theta: Theta | None = None) -> Tensor:
        """The values at `x`. NaN where the function fails, as our inputs may leave its domain."""

        def batch(t: float, x: Tensor) -> Tensor:
            time = x.new_tensor(t)
            try:
                with self.precision:
                    result = self.part.raw(theta or self.theta, time, x)
                return result.detach().reshape(len(x), self.columns)
            except Exception:
                return x.new_full((len(x), self.columns), torch.nan)

        size = self.part.rows or x.shape[1]
        batches = [
            batch(t, chunk) for t, states in zip(self.times, x) for chunk in states.split(size)
        ]
        values = torch.cat(batches).view(*x.shape[:2], -1)
        return values.nan_to_num(torch.nan, torch.nan, torch.nan)

    def traced(self, x: Tensor, theta: Theta) -> Tensor:
        """The same values as kernels compute them, on their device, for `torch.func`."""
        device = self.problem.zero.device
        x, theta = x.to(device), tuple(tensor.to(device) for tensor in theta)
        times = x.new_tensor(self.times)
        with self.precision:
            results = [self.part(theta, t, states) for t, states in zip(times, x)]
        return torch.stack(results).reshape(*x.shape[:2], -1).to(self.device)

    def rounding(self, x: Tensor, eps: float) -> Tensor:
        """The error in the values at `x` from rounding the state and the result to `eps`."""
        signs = irregular_like(x, 5).sign()
        nudges = torch.cat([0 * x, x, x * signs], 1) * _NUDGE * eps
        value, *moved = self.values(x.repeat(1, 3, 1) + nudges).chunk(3, 1)
        change = (torch.stack(moved) - value).abs().nan_to_num().amax(0)
        return FORMULA_ULPS * (eps * value.abs().nan_to_num() + change / _NUDGE)

    def measured(self, x: Tensor) -> GaugeReading:
        return GaugeReading(x, self.values(x), self.rounding(x, self.eps))

    @functools.cached_property
    def sample(self) -> GaugeReading:
        """A reading at enough states for a few to fall in any hundredth of the visited region."""
        return self.measured(self.points(256))

    @functools.cached_property
    def cancellation(self) -> Tensor:
        """(columns,): the rounding of terms that cancel, as in 1 − tanh where it is saturated."""
        x = self.spread_out(self.states, self.count(16))
        far = self.values(x + _FAR * (1 + x.abs()) * irregular_like(x, 6)).abs().nan_to_num(1.0)
        terms = far.amax((0, 1)).clamp(max=_LARGEST_TERM if self.dtype == torch.float64 else 1.0)
        return FORMULA_ULPS * self.eps * terms + torch.finfo(self.problem.zero.dtype).tiny

    @functools.cached_property
    def variation(self) -> Tensor:
        """(columns,): how much the values vary: the upper quartile of |value − median|."""
        values = self.sample.values.flatten(0, 1)
        gaps = (values - values.nanmedian(0).values).abs().nan_to_num()
        return gaps.sort(0).values[3 * len(gaps) // 4]
