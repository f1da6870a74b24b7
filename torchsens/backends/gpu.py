"""What a GPU has room for: threads, memory, and the stacks that hold an adjoint's tape."""

from typing import NamedTuple

import torch

from torchsens import limits

_MAX_STACK = 4096  # bytes. Short tapes also give a replay less time to diverge.


class Gpu(NamedTuple):
    threads: int  # that are resident at once
    memory: int  # bytes in all
    free: int

    @property
    def stack(self) -> int:
        """Bytes of tape for each thread. The driver reserves them for all that can be resident."""
        return min(_MAX_STACK, self.memory // (32 * self.threads))

    def batch_bytes(self, stack: int) -> float:
        """The memory that a batch may use, once each thread has `stack` bytes.

        It is rounded down to a power of two, so that batches seldom change with what else runs.
        """
        left = self.free - stack * self.threads
        if left < limits.BATCH_BYTES / 4:
            raise ValueError(
                f"the GPU has {self.free / 2**30:.2f} GiB free, of which the adjoint's stacks need "
                f'{stack * self.threads / 2**30:.2f}; free some memory, or use backend="torch"'
            )
        return 1 << int(limits.GPU_SHARE * left).bit_length() - 1


_DEFAULT_GPU = Gpu(40 * 1024, 2**34, 2**33)  # about a T4, if the runtime reports nothing


def gpu_of(device: torch.device) -> Gpu:
    try:
        properties = torch.cuda.get_device_properties(device)
        free, memory = torch.cuda.mem_get_info(device)
    except (AssertionError, AttributeError, NameError, RuntimeError):
        return _DEFAULT_GPU
    return Gpu(
        properties.multi_processor_count * properties.max_threads_per_multi_processor, memory, free
    )
