"""Run a map whose draws have no formula in our normals, as the user wrote it.

Its generators are seeded from the normals that the state carries, and put back afterwards, so a
seed repeats the run. But a path's draws depend on the rest of its batch, and the two sides of a
difference fall out of step once a sampler rejects on one of them.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.purity import USER_ERRORS, alike, mixes_paths_error
from torchsens.model.capture.recording import unrestated
from torchsens.model.capture.tensors import Capture, map_tensors
from torchsens.model.capture.torchsde_methods import Field
from torchsens.model.definition import Model
from torchsens.model.noise import detection
from torchsens.model.noise.internal_noise import with_normals_in_state
from torchsens.model.noise.private_generators import PrivateDraws
from torchsens.model.state.trial_states import repeated

_SEED_NORMALS = 2  # for each path, so that even a batch of one has a seed of 48 bits
_TRIAL_BATCHES = 11, 13  # primes, which a shared draw's size is unlikely to be a multiple of
_MIXING_TRIALS = 8


class _LoggedDraws(PrivateDraws):
    """Notes the size of each of torch's draws."""

    def __init__(self, held: list[Any], seed: int) -> None:
        super().__init__(held, seed)
        self.sizes: list[int] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        served, result = self.served, super().__torch_dispatch__(func, types, args, kwargs)
        if self.served != served:
            map_tensors(lambda tensor: self.sizes.append(tensor.numel()), result)
        return result


@dataclass(frozen=True, eq=False)
class _SeededStep:
    """The user's step, as a function of the time, the flat state and the normals."""

    function: Field
    held: list[Any]  # the generators that the model refers to
    foreign: list[Any]  # those of NumPy and Python that it draws from
    uses_torch: bool = True
    is_batched: bool = True  # whether each path of a batch is known to get draws of its own

    @contextmanager
    def seeded(self, seed: int) -> Iterator[_LoggedDraws]:
        with ExitStack() as stack:
            for number, generator in enumerate(self.foreign):
                stack.enter_context(detection.seeded_foreign(generator, seed + number))
            draws = _LoggedDraws(self.held, seed)
            yield stack.enter_context(draws) if self.uses_torch else draws

    def __call__(self, t: Tensor, x: Tensor, normals: Tensor) -> Tensor:
        digest = hashlib.blake2b(normals.cpu().numpy().tobytes(), digest_size=7).digest()
        seed = int.from_bytes(digest, "little")
        if not self.is_batched:
            return unrestated(self._path_by_path(t, x, seed), normals)
        if (result := self._whole_batch(t, x, seed)) is None:
            result = replace(self, foreign=[*detection.GLOBAL_FOREIGN])._path_by_path(t, x, seed)
        return unrestated(result, normals)

    def _whole_batch(self, t: Tensor, x: Tensor, seed: int) -> Tensor | None:
        """None if the paths may have shared a draw, as the step can draw otherwise than at x0."""
        before = detection.states_of(detection.GLOBAL_FOREIGN)
        with self.seeded(seed) as draws:
            result = self.function(t, x.clone())
        is_torch_only = before == detection.states_of(detection.GLOBAL_FOREIGN)
        return result if is_torch_only and _are_by_path(draws.sizes, x) else None

    def _path_by_path(self, t: Tensor, x: Tensor, seed: int) -> Tensor:
        with self.seeded(seed):  # each is doubled, as a step that squeezes cannot take a single one
            return torch.stack([self.function(t, path.repeat(2, 1))[0] for path in x])


def _are_by_path(sizes: list[int], x: Tensor) -> bool:
    return all(size % len(x) == 0 for size in sizes)


def as_written(model: Model) -> Model:
    """The model with its own draws. It takes one path at a time, unless a batch is known to serve.

    Paths that shared a draw would not be independent. Only torch's draws show their shapes.
    """
    layout, x0 = model.layout, model.x0
    capture, t = Capture({"": model.sde}, x0.dtype, x0.device), x0.new_zeros(())
    function, noise = layout.drift(model.methods.f), layout.noise(model.methods.g)
    capture.needs_mode = True  # nothing is known yet of the tensors that it closes over

    def run(x: Tensor) -> Tensor:
        return capture.call(capture.theta, function, t, x.clone()).detach().to(x)

    batches = [repeated(x0.reshape(-1, layout.size), paths) for paths in _TRIAL_BATCHES]
    with PrivateDraws(capture.generators, 0):
        foreign = detection.foreign_used_by(partial(run, batches[0]), capture.generators)
    step = _SeededStep(function, capture.generators, foreign)
    trials = [_trial(step, run, x, 0) for x in (*batches, batches[0])]
    is_batched = not foreign and alike(trials[0].result, trials[2].result)
    is_batched &= all(_are_by_path(trial.sizes, x) for trial, x in zip(trials, batches))
    if _mixes_paths(step, run, trials[0].result):
        raise mixes_paths_error("the step")
    uses_torch = bool(trials[0].sizes)
    step = replace(step, uses_torch=uses_torch, is_batched=is_batched and uses_torch)
    return with_normals_in_state(model, capture, step, _SEED_NORMALS, noise, may_count=True)


@dataclass(frozen=True)
class _Trial:
    result: Tensor
    sizes: list[int]  # of torch's draws
    ends: list[bytes]  # the generators' states afterwards


def _trial(step: _SeededStep, run: Callable[[Tensor], Tensor], x: Tensor, seed: int) -> _Trial:
    with step.seeded(seed) as draws:
        result = run(x)
        return _Trial(result, draws.sizes, [*draws.states(), *detection.states_of(step.foreign)])


def _mixes_paths(step: _SeededStep, run: Callable[[Tensor], Tensor], x: Tensor) -> bool:
    """Whether the other paths' results change with the last path's state, on the same numbers.

    A sampler may take more numbers for another state. Such a trial shows nothing.
    """
    verdicts = []
    with suppress(*USER_ERRORS):
        for seed in range(_MIXING_TRIALS):
            other = torch.cat([x[:-1], x[seed : seed + 1]])
            usual, again, changed = (_trial(step, run, states, seed) for states in (x, x, other))
            is_fair = usual.ends == changed.ends and alike(usual.result, again.result)
            if is_fair and not torch.equal(x, other):
                verdicts.append(not alike(usual.result[:-1], changed.result[:-1]))
    return len(verdicts) > 1 and all(verdicts)
