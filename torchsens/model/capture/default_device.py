"""Torch's default device applies to the user's functions, and never to our own bookkeeping."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

_USERS: ContextVar[torch.device | None] = ContextVar("default device", default=None)


@contextmanager
def on_the_host() -> Iterator[None]:
    device = torch.empty(0).device
    if device.type == "cpu":
        yield
        return
    token = _USERS.set(device)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _USERS.reset(token)


def as_the_user_set() -> AbstractContextManager[Any]:
    return _USERS.get() or nullcontext()
