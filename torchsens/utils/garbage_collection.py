"""Keep Python's garbage collector out of a stretch of work."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def load(module: str) -> None:
    """Import a large module. A third of that time would go to searches of it for garbage."""
    if module in sys.modules:
        return
    with uncollected():
        importlib.import_module(module)
        if not gc.get_freeze_count():  # the user's frozen objects must stay so
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, unsearched
