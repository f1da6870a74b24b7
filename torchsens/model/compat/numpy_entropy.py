"""See NumPy make a generator with no seed, which leaves no trace in any state that we can read."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from torchsens.model.compat.precision import override


@contextmanager
def unseeded_generator_threads() -> Iterator[list[int]]:
    """Yields a list of the threads that make one within the block. Their numbers do not change."""
    module: Any = np.random.bit_generator
    threads, original = list[int](), module.randbits

    def randbits(count: int) -> int:
        threads.append(threading.get_ident())
        return original(count)

    with ExitStack() as stack:
        override(stack, module, "randbits", randbits)
        yield threads
