"""Shield a call from the program around it, and leave that program's settings as they were."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch

from torchsens.backends.fused.device import keeping_thread_count
from torchsens.model.capture.default_device import cpu_default_device
from torchsens.model.compat.precision import full_precision, override
from torchsens.process.interrupts import uninterrupted_imports
from torchsens.process.turns import taking_turns


@contextmanager
def plain_torch() -> Iterator[None]:
    """Run the block with no inference mode or autocast, in full precision, and repeatably."""
    with taking_turns(), uninterrupted_imports(), ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        stack.enter_context(cpu_default_device())
        stack.enter_context(full_precision())
        stack.enter_context(keeping_thread_count())
        # A replay must repeat the forward pass, so cuDNN may not pick algorithms by timing.
        override(stack, torch.backends.cudnn, "benchmark", False)
        override(stack, torch.backends.cudnn, "deterministic", True)
        yield
