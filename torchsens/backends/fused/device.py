"""Dr.Jit's array types for a torch device, and the passage of tensors to and from them."""

import functools
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.backends.fused.requirements import ask_driver, lacking_cuda, lacking_llvm
from torchsens.backends.gpu import gpu_of
from torchsens.errors import NotFusable, first_line
from torchsens.problem.collector import uncollected


class Device:
    def __init__(self, device: torch.device) -> None:
        if device.type not in ("cpu", "cuda") or device.index:
            raise NotFusable(
                f"Dr.Jit runs on the CPU and the first visible CUDA device, not on {device} "
                "(give each process its own GPU with CUDA_VISIBLE_DEVICES)"
            )
        self.cuda = device.type == "cuda"
        try:
            self.dr = dr = importlib.import_module("drjit")
        except ImportError as error:
            raise NotFusable(f"Dr.Jit does not load ({first_line(error)})") from error
        if self.cuda and not dr.has_backend(dr.JitBackend.CUDA):
            raise NotFusable(lacking_cuda(*ask_driver()))
        if not self.cuda and not dr.has_backend(dr.JitBackend.LLVM):
            raise NotFusable(lacking_llvm())
        self.types = types = importlib.import_module("drjit.cuda" if self.cuda else "drjit.llvm")
        self.of_kind = {np.float32: types.Float, np.float64: types.Float64, np.bool_: types.Bool}
        self.of_dtype = {torch.float32: types.Float, torch.float64: types.Float64}
        # The adjoint's tape lives on a worker's stack, at 64 bytes for each float32 entry.
        self.tape_entries = 20_480 if sys.platform == "linux" else 4096
        if self.cuda:
            self.tape_entries = gpu_of(device).stack // 4

    def array(self, tensor: Tensor, taken: set[int]) -> Any:
        """A view of `tensor`, or a copy if its address is `taken`.

        A frozen launch tells its inputs apart by address. Two that share one when it is recorded
        would be read as one for ever after.
        """
        flat = tensor.reshape(-1).contiguous()
        if flat.data_ptr() in taken:
            flat = flat.clone()
        taken.add(flat.data_ptr())
        return self.of_dtype[tensor.dtype](flat)

    @contextmanager
    def exact(self) -> Iterator[None]:
        """Trace and launch with IEEE arithmetic, and let Ctrl-C through Dr.Jit's wrapping.

        Nothing is collected meanwhile: to free an old array in a recording aborts the process.
        """
        try:
            with uncollected(), self.dr.scoped_set_flag(self.dr.JitFlag.FastMath, False):
                yield
        except RuntimeError as error:
            cause: BaseException | None = error
            while isinstance(cause, Exception):
                cause = cause.__cause__
            raise cause or error from error.__cause__

    def before_launch(self) -> None:
        if self.cuda:
            torch.cuda.synchronize()  # Dr.Jit has a stream of its own
        elif self.dr.thread_count() != torch.get_num_threads():
            self.dr.set_thread_count(torch.get_num_threads())


@functools.cache
def device_for(device: torch.device) -> Device:
    return Device(device)


def unavailable(device: torch.device) -> str:
    """Why nothing fuses on this device, or ""."""
    try:
        device_for(device)
    except NotFusable as error:
        return str(error)
    return ""
