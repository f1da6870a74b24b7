"""Read, compare and write the *holders* in which Python keeps a function's state.

A holder is a container, a tensor, a NumPy array, a memoised function, or some `Variables`.
"""

import functools
import operator
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

CONTAINERS = (dict, list, set, deque)
UNBOUND = object()


class Variables(NamedTuple):
    """Some entries of a dict of globals, or some attributes of a class, a cell or slots."""

    owner: Any
    names: tuple[str, ...]

    def get(self, name: str) -> Any:
        if isinstance(self.owner, dict | type):
            entries = self.owner if isinstance(self.owner, dict) else vars(self.owner)
            return entries.get(name, UNBOUND)
        try:
            return getattr(self.owner, name)
        except (AttributeError, ValueError):  # an empty slot, or an empty cell
            return UNBOUND

    def set(self, name: str, value: Any) -> None:
        keyed = isinstance(self.owner, dict)
        if value is UNBOUND:
            (operator.delitem if keyed else delattr)(self.owner, name)
        else:
            (operator.setitem if keyed else setattr)(self.owner, name, value)


def is_memo(value: Any) -> bool:
    """Whether it is a function under `functools.cache` or `lru_cache`."""
    return isinstance(value, functools._lru_cache_wrapper)


def read(holder: Any) -> Any:
    """A copy of an array, a memoised function's count of misses, or a list of the objects held."""
    if isinstance(holder, dict):
        return [*holder, *holder.values()]
    if isinstance(holder, Variables):
        return list(map(holder.get, holder.names))
    if isinstance(holder, Tensor):
        return holder.detach().clone()
    if isinstance(holder, np.ndarray):
        return holder.copy()
    return holder.cache_info().misses if is_memo(holder) else list(holder)


def holds(holder: Any, contents: Any) -> bool:
    """Whether `holder` still has the `contents` that `read` gave."""
    if isinstance(contents, list):
        now = read(holder)
        return len(now) == len(contents) and all(map(operator.is_, now, contents))
    if isinstance(holder, Tensor):
        fits = (holder.shape, holder.device) == (contents.shape, contents.device)
        return fits and torch.equal(holder, contents)
    if isinstance(holder, np.ndarray):
        return holder.tobytes() == contents.tobytes()
    return read(holder) == contents


def write(holder: Any, contents: Any) -> None:
    """Put back the `contents` that `read` gave. A memoised function's cache is just cleared."""
    if isinstance(holder, Variables):
        for name, value in zip(holder.names, contents):
            if holder.get(name) is not value:
                holder.set(name, value)
    elif isinstance(holder, Tensor):
        # Through `data`, so that a graph which has saved the tensor sees no new version of it.
        if holder.shape == contents.shape:
            holder.data.copy_(contents)
        else:
            holder.data = contents
    elif isinstance(holder, np.ndarray):
        holder[...] = contents
    elif is_memo(holder):
        holder.cache_clear()
    elif isinstance(holder, dict):
        holder.clear()
        for key, value in zip(contents, contents[len(contents) // 2 :]):
            holder[key] = value
    else:
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(contents)
