"""Look through `torch.compile`, to the user's own functions."""

import contextlib
import ctypes
import functools
import sys
from typing import Any

import torch

from torchsens.utils.garbage_collection import uncollected


@functools.cache
def _references_lost() -> int:
    """To None, by each change of stance. Torch 2.6 loses some, which in time aborts Python 3.11."""
    with uncollected(), torch.compiler.set_stance("force_eager"):  # the first one also imports
        before = sys.getrefcount(None)
        with torch.compiler.set_stance("force_eager"):
            pass
        return max(0, before - sys.getrefcount(None))


def uncompiled() -> Any:
    """A context. If Dynamo is not loaded yet, nothing has been compiled."""
    if "torch._dynamo" not in sys.modules:
        return contextlib.nullcontext()
    for _ in range(_references_lost()):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))
    return torch.compiler.set_stance("force_eager")
