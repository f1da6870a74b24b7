"""Bring small tensors to the host, where work on them launches no kernels."""

import torch
from torch import Tensor


def to_host(*tensors: Tensor) -> tuple[Tensor, ...]:
    """Copy floating-point tensors to the CPU, with no loss of precision.

    They go in one transfer, since each transfer makes the host wait.
    """
    remote = [tensor.reshape(-1) for tensor in tensors if not tensor.is_cpu]
    if not remote:
        return tensors
    parts = iter(torch.cat(remote).cpu().split(list(map(len, remote))))
    return tuple(
        tensor if tensor.is_cpu else next(parts).view(tensor.shape).to(tensor.dtype, copy=True)
        for tensor in tensors
    )
