"""Turn `torch.compile` off while the user's functions run, so that our modes see their calls."""

import contextlib
import ctypes
import functools
import sys
from typing import Any

import torch

from torchsens.utils.garbage_collection import gc_paused


@functools.cache
def _none_references_lost() -> int:
    """How many references to None each `set_stance` drops by mistake.

    Torch 2.6 drops some, which in time aborts Python 3.11.
    """
    with gc_paused(), torch.compiler.set_stance("force_eager"):  # the first one also imports
        before = sys.getrefcount(None)
        with torch.compiler.set_stance("force_eager"):
            pass
        return max(0, before - sys.getrefcount(None))


def uncompiled() -> Any:
    """A context in which compiled code runs eagerly. There is none until Dynamo is loaded."""
    if "torch._dynamo" not in sys.modules:
        return contextlib.nullcontext()
    for _ in range(_none_references_lost()):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(None))
    return torch.compiler.set_stance("force_eager")
