"""The observable as an instrument, which reads stored states and may draw random numbers."""

import contextlib
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Model, Problem, Theta, Wrt, examine
from torchsens.model.capture.tensors import Capture, Substitute, map_tensors
from torchsens.model.noise.private_generators import PrivateDraws
from torchsens.model.observables.reduction import Observables
from torchsens.model.state.layout import some_coordinates
from torchsens.model.state.start_distribution import seeded
from torchsens.model.state.trial_states import near, repeated
from torchsens.sde import takes_time
from torchsens.statistic import Function


class _ForPilots(Observables):
    """One plain function in place of the user's, whose tensors keep their names."""

    def __init__(self, function: Function, given: Observables) -> None:
        super().__init__(function)
        self.user = given

    @property
    def owners(self) -> dict[str, object]:
        return self.user.owners


def examine_without_statistics(model: Model) -> Problem:
    """Examine the model with a plain observable for its pilots.

    That gives the instrument's values, or some coordinates of the state if those values are random.
    """
    given = model.observables
    function = some_coordinates if _observable_is_random(model) else given.joined()
    return examine(model.altered(observable=function, observables=_ForPilots(function, given)))


def _observable_is_random(model: Model) -> bool:
    """Whether the observable draws random numbers."""
    capture = Capture(model.observables.owners, model.x0.dtype, model.x0.device, model.sde)
    x = near(repeated(model.x0.reshape(-1, model.layout.size)))
    each = model.layout.of_state(model.observables.each)  # type: ignore[arg-type]
    draws = PrivateDraws(capture.generators, seed=0)
    with draws, contextlib.suppress(Exception):  # `examine` will report it
        first, second = (capture.call(capture.theta, each, x.new_zeros(()), x) for _ in range(2))
        alike = (a.allclose(b, rtol=0, atol=0, equal_nan=True) for a, b in zip(first, second))
        return bool(draws.served) or not all(alike)
    return bool(draws.served)


class _ReadTracker(Substitute):
    """Notes the places in theta that a call reads."""

    def __init__(self, capture: Capture, theta: Theta) -> None:
        super().__init__(capture, theta)
        pairs = enumerate(zip(capture.sources, self.given))
        self.places = {id(tensor): place for place, both in pairs for tensor in both}
        self.read: set[int | None] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        map_tensors(lambda tensor: self.read.add(self.places.get(id(tensor))), (args, kwargs))
        return super().__torch_function__(func, types, args, kwargs)


class Instrument:
    """The user's observable, applied to the stored states of many paths."""

    def __init__(self, problem: Problem, wrt: Wrt) -> None:
        assert isinstance(problem.model.observables, _ForPilots)
        self.problem, self.wrt, self.observables = problem, wrt, problem.model.observables.user
        self.is_random = problem.model.observable is some_coordinates
        self.is_timed = any(map(takes_time, self.observables.functions))
        tracker = _ReadTracker(problem.found.capture, problem.theta)
        with seeded(0):
            self.examples = self._evaluate(problem.theta, problem.zero, problem.phi.trial, tracker)
        self.columns = sum(example[0].numel() for example in self.examples)
        self._reads_carried = not tracker.read.isdisjoint(wrt.places)
        self._can_vmap = True  # whether vmap can run it, with a time or parameters for each path
        x = problem.found.trial[:4, None]
        carried = torch.cat([x.new_empty(0), *map(torch.flatten, wrt.pick(problem.theta))])
        try:
            with seeded(0):
                self._read_paths(x, x[..., 0] * 0 + problem.instant, carried.expand(len(x), -1))
        except (*USER_ERRORS, TypeError):
            self._can_vmap = False

    def _evaluate(self, theta: Theta, t: Tensor, x: Tensor, mode: Substitute) -> list[Tensor]:
        """The value of each of the user's observables, with a row for each path."""
        each = self.problem.model.layout.of_state(self.observables.each)  # type: ignore[arg-type]
        values = self.problem.found.capture.call(theta, each, t.clone(), x.clone(), mode=mode)
        values = [torch.as_tensor(value).detach().to(x) for value in values]
        if any(value.shape[:1] != x.shape[:1] for value in values):
            raise ValueError("the observable must return a row for each path")
        return values

    def _read(self, theta: Theta, t: Tensor, x: Tensor) -> Tensor:
        if not self.is_random:
            return self.problem.observe(theta, x, t)
        values = self._evaluate(theta, t, x, Substitute(self.problem.found.capture, theta))
        return torch.cat([value.reshape(len(x), -1) for value in values], 1)

    def __call__(self, states: Tensor, times: Tensor, carried: Tensor, seed: int) -> Tensor:
        """(paths, rows, columns), from states (paths, rows, d) and times (paths, rows)."""
        with seeded(seed % 2**63) if self.is_random else contextlib.nullcontext():
            return self._read_or_nan(states, times, carried)

    def _read_or_nan(self, states: Tensor, times: Tensor, carried: Tensor) -> Tensor:
        """The readings, with NaN for each path on which the observable raises an error."""
        try:
            return self._read_paths(states, times, carried).contiguous()
        except USER_ERRORS:  # as a distribution does at a negative rate; other paths may be sound
            if len(states) == 1:
                return states.new_full((*times.shape, self.columns), torch.nan)
        halves = zip(states.chunk(2), times.chunk(2), carried.chunk(2))
        return torch.cat([self._read_or_nan(*half) for half in halves])

    def _read_paths(self, states: Tensor, times: Tensor, carried: Tensor) -> Tensor:
        theta, wrt = self.problem.theta, self.wrt

        def of_rows(theta: Theta, times: Tensor, states: Tensor) -> Tensor:
            """(rows, n, columns), from (rows,) and (rows, n, d)."""
            if self.is_timed:
                return self._mapped(partial(self._read, theta), times, states)
            flat = self._read(theta, self.problem.zero, states.flatten(0, 1))
            return flat.unflatten(0, states.shape[:2])

        def of_path(entries: Tensor, times: Tensor, states: Tensor) -> Tensor:
            parameters = wrt.put(theta, wrt.split(entries)) if self._reads_carried else theta
            return of_rows(parameters, times, states[:, None])[:, 0]

        if not (self._reads_carried or self.is_timed):
            return of_rows(theta, times, states)
        if self._reads_carried or not (times == times[0]).all():
            return self._mapped(of_path, carried, times, states)
        return of_rows(theta, times[0], states.transpose(0, 1)).transpose(0, 1)

    def _mapped(self, function: Function, *batches: Tensor) -> Tensor:
        if self._can_vmap:
            return torch.func.vmap(function, randomness="different")(*batches)
        return torch.stack([function(*row) for row in zip(*batches)])
