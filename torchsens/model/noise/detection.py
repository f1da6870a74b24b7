"""Tell whether a function draws random numbers, however little they move its result."""

import pickle
import random
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from torchsens.model.compat.numpy_entropy import unseeded_generator_threads
from torchsens.model.noise.private_generators import PrivateDraws, default_generators, state_of

GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random
GLOBAL_FOREIGN = np.random, random  # these modules act as generators

_TRIALS = 12  # so another thread's draws are taken for the function's about once in a million


class _Source(NamedTuple):
    name: str
    state: Callable[[], bytes]


def _source(generator: Any) -> _Source:
    if isinstance(generator, torch.Generator):
        return _Source("torch", lambda: state_of(generator))
    if isinstance(generator, np.random.Generator):
        return _Source("NumPy", lambda: pickle.dumps(generator.bit_generator.state))
    if hasattr(generator, "get_state"):
        return _Source("NumPy", lambda: pickle.dumps(generator.get_state(legacy=False)))
    return _Source("Python's random module", lambda: pickle.dumps(generator.getstate()))


def _moved_by(action: Callable[[], object], sources: list[_Source]) -> list[_Source]:
    before = [source.state() for source in sources]
    action()
    return [source for source, state in zip(sources, before) if source.state() != state]


def states_of(generators: Sequence[Any]) -> list[bytes]:
    return [_source(generator).state() for generator in generators]


def foreign_used_by(call: Callable[[], object], held: Sequence[Any]) -> list[Any]:
    """The generators of NumPy and Python that are `held`, and the global ones that `call` moves."""
    moved = [each for each in GLOBAL_FOREIGN if _moved_by(call, [_source(each)])]
    seedable = (
        each for each in held if not isinstance(each, torch.Generator | random.SystemRandom)
    )
    return [*moved, *seedable]


@contextmanager
def seeded_foreign(generator: Any, seed: int) -> Iterator[None]:
    """Seed a generator of NumPy's or Python's for the block, and then put its state back."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        restore = partial(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
    elif hasattr(generator, "get_state"):
        restore = partial(generator.set_state, generator.get_state(legacy=False))
        generator.seed(divmod(seed, 2**32))
    else:
        restore = partial(generator.setstate, generator.getstate())
        generator.seed(seed)
    try:
        yield
    finally:
        restore()


def _drawn_from(call: Callable[[], object], sources: list[_Source]) -> list[_Source]:
    """The sources that advance in every call, but seldom in a pause between calls.

    One that advances in the pauses too is being used by another thread.
    """
    in_pauses: list[_Source] = []
    for _ in range(_TRIALS):
        began = time.perf_counter()
        if not (sources := _moved_by(call, sources)):
            break
        in_pauses += _moved_by(partial(time.sleep, 2 * (time.perf_counter() - began)), sources)
    return [source for source in sources if in_pauses.count(source) < _TRIALS / 2]


class _DrawNamer(TorchFunctionMode):
    """Finds the torch function that draws, by the name that the user knows."""

    name = ""

    def __init__(self, draws: PrivateDraws) -> None:
        super().__init__()
        self.draws = draws

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        before = self.draws.served
        result = func(*args, **kwargs or {})
        if self.draws.served != before:
            self.name = f"torch's {getattr(func, '__name__', 'own functions').strip('_')}"
        return result


def source_of(call: Callable[[], object], held: Sequence[Any], draws: PrivateDraws) -> str:
    """The name of what `call` draws from, or "" if it draws nothing.

    It runs under `draws`, which counts torch's draws exactly. Any other generator shows only its
    state, and a call that seeds it leaves the same state each time.
    """
    generators = [*default_generators().values(), *GLOBAL_FOREIGN, *held]
    sources = [_source(each) for each in generators if not isinstance(each, random.SystemRandom)]
    with unseeded_generator_threads() as threads:
        drawn_from = _drawn_from(call, sources)
    if threading.get_ident() in threads:
        return "NumPy"
    if drawn_from:
        return drawn_from[-1].name
    with _DrawNamer(draws) as namer:
        call()
    return namer.name
