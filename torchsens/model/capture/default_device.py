"""Torch's default device applies to the user's functions, and never to our own bookkeeping."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch

_USER_DEVICE: ContextVar[torch.device | None] = ContextVar("default device", default=None)


@contextmanager
def cpu_default_device() -> Iterator[None]:
    """Make the CPU the default device, and remember the user's for `user_default_device`."""
    device = torch.empty(0).device
    if device.type == "cpu":
        yield
        return
    token = _USER_DEVICE.set(device)
    try:
        with torch.device("cpu"):
            yield
    finally:
        _USER_DEVICE.reset(token)


def user_default_device() -> AbstractContextManager[Any]:
    """A context that brings back the user's default device, inside `cpu_default_device`."""
    return _USER_DEVICE.get() or nullcontext()
