"""Bring small tensors to the host, where work on them launches no kernels."""

import torch
from torch import Tensor


def to_host(*tensors: Tensor) -> tuple[Tensor, ...]:
    """In one copy, since each makes the host wait. All are floating-point, and lose no digit."""
    remote = [own.reshape(-1) for own in tensors if not own.is_cpu]
    if not remote:
        return tensors
    parts = iter(torch.cat(remote).cpu().split(list(map(len, remote))))
    return tuple(
        own if own.is_cpu else next(parts).view(own.shape).to(own.dtype, copy=True)
        for own in tensors
    )
