"""A small least-recently-used store, for traces, kernels and pilot results."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from torch import Tensor

Value = TypeVar("Value")


def hashed(tensor: Tensor) -> int:
    """A hash of the tensor's values, for cache keys. It is valid only within one process."""
    return hash(tensor.cpu().numpy().tobytes())


class Cache(Generic[Value]):
    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, Value] = OrderedDict()

    def peek(self, key: Hashable) -> Value | None:
        return self._entries.get(key)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if key not in self._entries:
            self._entries[key] = make()
        self._entries.move_to_end(key)
        if len(self._entries) > self._size:
            self._entries.popitem(last=False)
        return self._entries[key]
