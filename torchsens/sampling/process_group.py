"""The processes that share a run. Their one collective is a gather, which also carries errors."""

import builtins
import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

from torchsens.errors import DivergenceError

# Tracing imports this module, which keeps whatever group exists by then as a default argument.
# That group would outlive `destroy_process_group`, and its threads can abort the exit.
if dist.is_available():
    importlib.import_module("torch.distributed.nn")

Result = TypeVar("Result")


class _Failure(NamedTuple):
    kind: str
    message: Any


class Team:
    """A torch.distributed process group, or a single process if `group` is None."""

    def __init__(self, group: Any) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(f"group must be a torch.distributed process group, got {group!r}")
        self.group = group
        self.rank, self.size = (0, 1) if group is None else (group.rank(), group.size())
        self.leads = self.rank == 0
        self._shared_error: BaseException | None = None  # an error that all ranks have been told of

    def _exchange(self, item: Any) -> list[Any]:
        items: list[Any] = [None] * self.size
        try:
            dist.all_gather_object(items, item, group=self.group)
        except RuntimeError as error:
            self._shared_error = RuntimeError(
                f"lost touch with another process of the group: {error}"
            )
            raise self._shared_error from error
        except BaseException as error:  # a signal, delivered once the others have gone on
            if items[0] is None:
                self._shared_error = error
            raise
        return items

    def gather(self, item: Result) -> list[Result]:
        """Every rank's item. If a rank sent an error instead, all ranks raise it."""
        if self.size == 1:
            return [item]
        items = self._exchange(item)
        for rank, other in enumerate(items):
            if isinstance(other, _Failure):
                self._shared_error = _exception_from(other, rank)
                raise self._shared_error
        return items

    @contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Send an error in the block to the other ranks, whose next `gather` raises it."""
        try:
            yield
        except BaseException as error:
            if self.size > 1 and error is not self._shared_error:
                kinds = (k for k in type(error).__mro__ if k is DivergenceError or _is_builtin(k))
                message = error.code if isinstance(error, SystemExit) else str(error)
                with suppress(RuntimeError):
                    self._exchange(_Failure(next(kinds).__name__, message))
                self._shared_error = error
            raise

    def share(self, compute: Callable[[], Result]) -> list[Result]:
        """Run `compute` on every rank, and return all the results."""
        with self.sharing_errors():
            item = compute()
        return self.gather(item)

    def from_leader(self, compute: Callable[[], Result]) -> Result:
        """Run `compute` on rank 0, and return its result on every rank."""
        return self.share(compute if self.leads else lambda: None)[0]  # type: ignore[return-value]


def _is_builtin(kind: type) -> bool:
    return kind.__module__ == "builtins" and not issubclass(kind, UnicodeError)


def _exception_from(failure: _Failure, rank: int) -> BaseException:
    kind = getattr(builtins, failure.kind, DivergenceError)
    return kind(failure.message if kind is SystemExit else f"on rank {rank}: {failure.message}")
