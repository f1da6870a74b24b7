"""Hold Ctrl-C back while a module is being imported.

A first call loads torch's compiler, SymPy and Dr.Jit, and torch imports more as it goes. A package
that is interrupted stays half loaded: later calls raise, or its extension aborts the interpreter.
"""

import _thread
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_RETRY_SECONDS = 0.02


def _import_depth(frame: FrameType | None) -> int:
    files = (caller.f_code.co_filename for caller, _ in traceback.walk_stack(frame))
    return sum(file.startswith("<frozen importlib") for file in files)


class _DeferringHandler:
    """A handler of SIGINT. During an import it has the signal sent again a little later."""

    def __init__(self, handler: Callable[[int, FrameType | None], Any]) -> None:
        self.handler = handler
        self.depth = _import_depth(sys._getframe())  # the call itself may be part of an import
        self.retry: threading.Timer | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.cancel()
        if _import_depth(frame) > self.depth:
            self.retry = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main)
            self.retry.start()
        else:
            self.handler(number, frame)

    def cancel(self) -> bool:
        """Cancel the pending retry. Returns whether a signal was waiting."""
        retry, self.retry = self.retry, None
        if retry:
            retry.cancel()
        return retry is not None


@contextmanager
def uninterrupted_imports() -> Iterator[None]:
    """Within the block, the program's handler of Ctrl-C runs only once an import has ended."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield  # no exception can arrive here
        return
    deferring = _DeferringHandler(handler)
    try:
        signal.signal(signal.SIGINT, deferring)
        yield
    finally:
        waiting = deferring.cancel()
        if signal.getsignal(signal.SIGINT) is deferring:
            signal.signal(signal.SIGINT, handler)
        if waiting:
            signal.raise_signal(signal.SIGINT)
