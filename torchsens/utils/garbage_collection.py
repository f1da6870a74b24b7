"""Pause Python's garbage collector during a piece of work."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def gc_paused() -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def import_without_gc(module: str) -> None:
    """Import a large module without garbage collection, which would take a third of the time."""
    if module in sys.modules:
        return
    with gc_paused():
        importlib.import_module(module)
        if not gc.get_freeze_count():  # the user's frozen objects must stay so
            gc.freeze()
            gc.unfreeze()  # moves all objects to the oldest generation, without scanning them
