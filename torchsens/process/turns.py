"""Calls in several threads take turns.

Torch keeps the levels of forward-mode differentiation, the stance of `torch.compile` and the
precision settings for the whole process, and our caches of traces and kernels are shared too.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_lock = threading.Lock()
# By context and not by thread, so that work which a call hands to a thread shares its turn.
_HAS_TURN = ContextVar("has turn", default=False)


@contextmanager
def taking_turns() -> Iterator[None]:
    """Wait for the calls of other threads. A call within a call goes ahead."""
    if _HAS_TURN.get():
        yield
        return
    with _lock:
        token = _HAS_TURN.set(True)
        try:
            yield
        finally:
            _HAS_TURN.reset(token)


def _renew_lock() -> None:
    """Replace the lock in a forked child, which lacks the thread that would release it."""
    global _lock
    _lock = threading.Lock()


if os.name == "posix":
    os.register_at_fork(after_in_child=_renew_lock)
