"""Dr.Jit's array types for a torch device, and the passage of tensors to and from them."""

import functools
import importlib
import math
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
from torchsens.utils.garbage_collection import gc_paused

_PACKET, _ALIGNMENT = 8, 64  # the most entries that a CPU moves at once, and their bytes


class Device:
    """Dr.Jit on one torch device. It raises `NotFusable` if Dr.Jit cannot run there."""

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
        """A view of `tensor`, or a copy if its address is `taken`, or is not aligned.

        A frozen launch tells its inputs apart by address. Two that share one when it is recorded
        would be read as one for ever after.
        """
        flat = tensor.reshape(-1).contiguous()
        if flat.data_ptr() in taken or flat.data_ptr() % _ALIGNMENT:
            flat = flat.clone()
        taken.add(flat.data_ptr())
        return self.of_dtype[tensor.dtype](flat)

    def _packets(self, array: Any, width: int) -> tuple[Any, int]:
        """The array type and the size of a packet of adjacent entries. The size divides `width`.

        A CPU moves a packet for all its lanes at once, which runs and compiles several times as
        fast.
        """
        kind = self.types.ArrayXf if isinstance(array, self.types.Float) else self.types.ArrayXf64
        return kind, 1 if self.cuda else math.gcd(width, _PACKET)

    def read_rows(self, array: Any, rows: Any, width: int) -> list[Any]:
        """The entries of some rows of a flat `array`."""
        kind, size = self._packets(array, width)
        places = (rows * (width // size) + n for n in range(width // size))
        if size == 1:
            return [self.dr.gather(type(array), array, place) for place in places]
        shape = size, len(rows)
        return [entry for at in places for entry in self.dr.gather(kind, array, at, shape=shape)]

    def constants(self, tensor: Tensor) -> Any:
        """A flat float64 array of whole packets."""
        return self.array(_in_packets(tensor.double()), set())

    def read_constants(self, array: Any, places: list[int]) -> list[Any]:
        """The entries at `places`, read in packets.

        Without AVX-512, LLVM makes a branch for each lane of each lone gather, and then takes
        minutes over a thousand of them.
        """
        rows = sorted({place // _PACKET for place in places})
        packets = {row: self.read_rows(array, self.types.UInt32(row), _PACKET) for row in rows}
        return [packets[place // _PACKET][place % _PACKET] for place in places]

    def stream(self, tensor: Tensor) -> Any:
        """A flat float32 array of whole packets."""
        return self.array(_in_packets(tensor.float()), set())

    def read_stream(self, stream: Any) -> Iterator[Any]:
        """The entries in order. Four come in one load, made when the first is asked for."""
        for row in range(len(stream) // 4):
            yield from self.dr.gather(self.types.Array4f, stream, self.types.UInt32(row))

    def write_rows(self, array: Any, rows: Any, entries: list[Any]) -> None:
        """The inverse of `read_rows`."""
        kind, size = self._packets(array, len(entries))
        for n in range(count := len(entries) // size):
            packet = entries[n] if size == 1 else kind(*entries[n * size : (n + 1) * size])
            # Any other mode would end the kernel at each scatter, and run the loop again.
            self.dr.scatter(array, packet, rows * count + n, mode=self.dr.ReduceMode.Permute)

    @contextmanager
    def exact(self) -> Iterator[None]:
        """Trace and launch with IEEE arithmetic, and let Ctrl-C through Dr.Jit's wrapping.

        Garbage collection is paused, as freeing an old array during a recording aborts the process.
        """
        try:
            with gc_paused(), self.dr.scoped_set_flag(self.dr.JitFlag.FastMath, False):
                yield
        except RuntimeError as error:
            cause: BaseException | None = error
            while isinstance(cause, Exception):
                cause = cause.__cause__
            raise cause or error from error.__cause__

    def before_launch(self) -> None:
        """On a GPU, wait for torch. On a CPU, give Dr.Jit as many threads as torch has."""
        if self.cuda:
            torch.cuda.synchronize()  # Dr.Jit has a stream of its own
        elif self.dr.thread_count() != torch.get_num_threads():
            self.dr.set_thread_count(torch.get_num_threads())


def _in_packets(tensor: Tensor) -> Tensor:
    return torch.nn.functional.pad(tensor, (0, -len(tensor) % _PACKET))


@contextmanager
def keeping_thread_count() -> Iterator[None]:
    """Restore the size of Dr.Jit's thread pool, which launches change and the user may share."""
    thread_count = getattr(sys.modules.get("drjit"), "thread_count", None)
    before = thread_count and thread_count()
    try:
        yield
    finally:
        if thread_count and thread_count() != before:
            sys.modules["drjit"].set_thread_count(before)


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
