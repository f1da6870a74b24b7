"""Shield a call from the torch settings of the script around it, and put them back after."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch

from torchsens.problem.default_device import on_the_host


@contextmanager
def plain_torch() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(on_the_host())
        _full_precision(stack)
        # A replay must repeat the forward pass, so cuDNN may not pick by the clock.
        _set(stack, torch.backends.cudnn, "benchmark", False)
        _set(stack, torch.backends.cudnn, "deterministic", True)
        yield


def _set(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    if (before := getattr(owner, name)) != value:
        stack.callback(setattr, owner, name, before)
        setattr(owner, name, value)


def _full_precision(stack: ExitStack) -> None:
    """TF32 keeps ten bits, and its rounding is a bias that no error bar would show.

    Newer torch has a switch for each operation as well as the older two. Those write to the new
    ones, and cannot be read once the user has set the two kinds at odds.
    """
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    parts = [getattr(own, n, None) for own in (cudnn, mkldnn) for n in ("matmul", "conv", "rnn")]
    switches: list[Any] = [p for p in (torch.backends.cuda.matmul, *parts) if _has_switch(p)]
    for switch in switches:
        stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    with suppress(RuntimeError):
        if (before := torch.get_float32_matmul_precision()) != "highest":
            stack.callback(torch.set_float32_matmul_precision, before)
            torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        _set(stack, cudnn, "allow_tf32", False)
    for switch in switches:
        if switch.fp32_precision != "none":
            switch.fp32_precision = "ieee"


def _has_switch(part: Any) -> bool:
    try:
        return hasattr(part, "fp32_precision")
    except AssertionError:  # how older torch says no
        return False
