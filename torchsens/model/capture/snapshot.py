"""Put the user's Python state back as it was."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torchsens.model.capture.python_state import holds, read, write


class Snapshot:
    """The present contents of some holders of state; see `python_state`."""

    def __init__(self, holders: Iterable[Any]) -> None:
        self._contents = [(holder, read(holder)) for holder in holders]

    def changed(self) -> list[Any]:
        return [holder for holder, contents in self._contents if not holds(holder, contents)]

    def restore(self) -> bool:
        """Write the contents back, and return whether anything had changed."""
        stale = [pair for pair in self._contents if not holds(*pair)]
        for holder, contents in stale:
            write(holder, contents)
        return bool(stale)

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """Go back to the snapshot for a while, and then return to the present."""
        present = Snapshot(self.changed())
        try:
            if present._contents:
                self.restore()
            yield
        finally:
            present.restore()
