"""Compare a replayed launch with the forward pass, since chaos would hide a mismatch."""

import numpy as np
import torch
from torch import Tensor


def check_replay(replayed: Tensor, stored: Tensor) -> None:
    """Raise if the end of a replay differs from the stored one by more than rounding.

    Rounding may differ, as a compiler can fuse the two kernels' operations differently. While the
    gap stays small, the adjoint is that of a path with a little more noise.
    """
    if stored.is_cpu and np.array_equal(replayed.numpy(), stored.numpy()):
        return
    size = stored.abs() + stored.abs().mean(0) + 1e-3 * stored.abs().mean()
    diverged = (replayed - stored).abs() > 10 * torch.finfo(stored.dtype).eps ** 0.5 * size
    if count := int((diverged | (replayed.isnan() & ~stored.isnan())).any(1).sum()):
        raise RuntimeError(
            f"the adjoint's replay left the forward pass on {count} of {len(stored)} paths, so its "
            'gradient would be wrong. Use float64, backend="torch" or mode="tangent", and check '
            "that the model gives the same result on every call"
        )
