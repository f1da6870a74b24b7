"""Turn errors in logging into a warning, so that they never cost a result."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchsens.errors import first_line, warn


class Failures:
    """Warns of the first failure only. Later attempts go ahead, as a disk may have room again."""

    def __init__(self) -> None:
        self._warned = False

    @contextmanager
    def tolerated(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # the writer is the user's, and can raise anything
            if not self._warned:
                self._warned = True
                warn(f"could not log the run, which goes on: {first_line(error)}", RuntimeWarning)
