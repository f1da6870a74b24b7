"""Put the user's Python state back as it was."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchsens.model.capture.python_state import CONTAINERS, holds, read, write


def is_empty(value: Any) -> bool:
    return isinstance(value, CONTAINERS) and not value


class Snapshot:
    """The present contents of some holders of state; see `python_state`."""

    def __init__(self, holders: Iterable[Any]) -> None:
        # Most are the empty dicts of modules' hooks, which are compared all at once.
        self._empty: list[Any] = []
        self._contents: list[tuple[Any, Any]] = []
        for holder in holders:
            if is_empty(holder):
                self._empty.append(holder)
            else:
                self._contents.append((holder, read(holder)))

    def _stale(self) -> list[tuple[Any, Any]]:
        """The holders that have changed, each with the contents that it had."""
        filled: list[tuple[Any, Any]] = [(holder, []) for holder in filter(None, self._empty)]
        return filled + [pair for pair in self._contents if not holds(*pair)]

    def changed(self) -> list[Any]:
        return [holder for holder, _ in self._stale()]

    def restore(self) -> bool:
        """Write the contents back, and return whether anything had changed."""
        stale = self._stale()
        for holder, contents in stale:
            write(holder, contents)
        return bool(stale)

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """Go back to the snapshot for a while, and then return to the present."""
        present = Snapshot(changed := self.changed())
        try:
            if changed:
                self.restore()
            yield
        finally:
            present.restore()
