"""Ignore warnings in one thread.

`warnings.catch_warnings` swaps the filters of the whole process. It would silence other threads,
and permanently if one of them used it at the same time.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class _ThreadPattern(threading.local):
    """A filter's pattern, which matches nothing in a thread that has not given it a `match`."""

    match = re.compile("(?!)").match


@contextmanager
def ignoring_warnings(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that begin with `message`, a regular expression."""
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # another thread may have copied the list, and put that back later
        if entry in filters:
            filters.remove(entry)
