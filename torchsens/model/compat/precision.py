"""Switch off TF32 and bfloat16 for float32 work, and leave each switch as it was.

TF32 keeps ten bits, and its rounding is a bias that no error bar would show.

From torch 2.9 on the switches form a tree: the process, a backend, an operation. One that is not
set follows its parent, and reads as its parent's value. Writing that value back would pin it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch

Switch = tuple[str, str]  # a backend and an operation

_ROOT = ("generic", "all")
_MATMULS = ("cuda", "matmul"), ("mkldnn", "matmul")


@contextmanager
def full_precision() -> Iterator[None]:
    with ExitStack() as stack:
        if hasattr(torch.backends, "fp32_precision"):
            _override_tree(stack)
        else:
            override(stack, torch.backends.cudnn, "allow_tf32", False)
        if (before := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
        yield


def override(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    """Set an attribute until the stack closes."""
    if (before := getattr(owner, name)) != value:
        stack.callback(setattr, owner, name, before)
        setattr(owner, name, value)


def _override_tree(stack: ExitStack) -> None:
    # `set_float32_matmul_precision` writes to both, and its getter raises if they are at odds.
    for switch in _MATMULS:
        _override_switch(stack, switch, "ieee")
    backends = ["mkldnn"]
    if torch.cuda.is_initialized():
        # cuDNN's operations begin in a state that no setter can restore, but in which they follow
        # their parent, so the parent is set instead. Torch then refuses to read
        # `cudnn.allow_tf32`, so a run on a CPU skips this.
        _override_switch(stack, ("cuda", "all"), "ieee")
        backends.append("cuda")
    for backend in backends:
        for switch in (backend, "conv"), (backend, "rnn"):
            if _effective(switch) not in ("none", "ieee"):
                _override_switch(stack, switch, "ieee")


def _effective(switch: Switch) -> str:
    return torch._C._get_fp32_precision_getter(*switch)


def _stored(switch: Switch) -> str:
    """The switch's own setting: what it reads as when its ancestors are unset."""
    backend, operation = switch
    with ExitStack() as stack:
        if switch != _ROOT:
            _override_switch(stack, _ROOT, "none")
        if operation != "all":
            _override_switch(stack, (backend, "all"), "none")
        return _effective(switch)


def _override_switch(stack: ExitStack, switch: Switch, value: str) -> None:
    stack.callback(torch._C._set_fp32_precision_setter, *switch, _stored(switch))
    torch._C._set_fp32_precision_setter(*switch, value)
