"""Tell whether a function draws random numbers, however little they move its result."""

import pickle
import random
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

GENERATORS = torch.Generator, np.random.Generator, np.random.RandomState, random.Random


class _Source(NamedTuple):
    name: str
    read: Callable[[], Any]
    write: Callable[[Any], Any]

    def mark(self) -> bytes:
        state = self.read()
        return state.numpy().tobytes() if isinstance(state, torch.Tensor) else pickle.dumps(state)


def default_generators() -> list[torch.Generator]:
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


def _sources(held: Sequence[Any]) -> Iterator[_Source]:
    known: list[Any] = [*default_generators(), np.random, random, *held]
    for own in known:
        if isinstance(own, torch.Generator):
            yield _Source("torch", own.get_state, own.set_state)
        elif isinstance(own, np.random.Generator):
            bits = own.bit_generator
            yield _Source("NumPy", partial(getattr, bits, "state"), partial(setattr, bits, "state"))
        elif hasattr(own, "get_state"):
            yield _Source("NumPy", own.get_state, own.set_state)
        elif not isinstance(own, random.SystemRandom):
            yield _Source("Python's random module", own.getstate, own.setstate)


@contextmanager
def undrawn(held: Sequence[Any]) -> Iterator[None]:
    """The global generators and those `held` by the model are put back after the block."""
    before = [(own, own.read()) for own in _sources(held)]
    try:
        yield
    finally:
        for own, state in before:
            own.write(state)


@contextmanager
def _entropy_taken() -> Iterator[list[int]]:
    """By NumPy generators that are made with no seed."""
    module: Any = np.random.bit_generator
    taken, usual = list[int](), getattr(module, "randbits", None)

    def randbits(count: int) -> int:
        taken.append(count)
        return secrets.randbits(count)

    module.randbits = randbits
    try:
        yield taken
    finally:
        module.randbits = usual


class _Namer(TorchFunctionMode):
    name = "torch"

    def __init__(self, sources: list[_Source]) -> None:
        super().__init__()
        self.sources = sources

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        before = [own.mark() for own in self.sources]
        result = func(*args, **kwargs or {})
        if before != [own.mark() for own in self.sources]:
            self.name = f"torch's {getattr(func, '__name__', 'own functions').strip('_')}"
        return result


def source_of(call: Callable[[], object], held: Sequence[Any]) -> str:
    """What `call` draws from, or "". One that sets a seed first leaves the same state each time."""
    sources = list(_sources(held))
    with undrawn(held), _entropy_taken() as taken:
        marks = [[own.mark() for own in sources]]
        for _ in range(2):
            call()
            marks.append([own.mark() for own in sources])
        if taken:
            return "NumPy"
        shared = default_generators()  # which no step may seed, as a trace would not
        moved = [
            own
            for n, (own, a, b, c) in enumerate(zip(sources, *marks))
            if c != (a if n < len(shared) else b)
        ]
        if not moved or moved[-1].name != "torch":
            return moved[-1].name if moved else ""
        with _Namer(moved) as namer:
            call()
    return namer.name
