"""Read the times at which a finite-time call reports."""

import itertools
import math
from collections.abc import Iterable, Sized

import numpy as np
import torch
from torch import Tensor

from torchsens import limits
from torchsens.errors import positive
from torchsens.utils.arrays import as_tensor


def read_horizon(T: float, period: float | None) -> tuple[float, float | None]:
    """T and the period, for a call that takes either a finite T or the long run."""
    T = math.inf if math.inf == T else positive("T", T)
    if period is not None and math.isfinite(T):
        raise ValueError("period is for a long-time average; give T=math.inf")
    return T, None if period is None else positive("period", period)


def read_times(times: Iterable[float] | None, T: float) -> list[float]:
    """The times as given, except that any within rounding of T becomes T."""
    if times is None:
        return []
    if not isinstance(times, Iterable) or getattr(times, "ndim", 1) != 1:
        raise TypeError(f"times must be a list of times, got {times!r}")
    count = len(times) if isinstance(times, Sized) else 0
    given = [] if count > limits.TIMES else list(itertools.islice(times, limits.TIMES + 1))
    if max(count, len(given)) > limits.TIMES:
        raise ValueError(f"there are more times than the limit of {limits.TIMES:,}; thin them out")
    given = [positive("each of times", time, zero=True) for time in given]
    if any(time > T * (1 + 1e-6) for time in given):
        raise ValueError(f"times must not pass T = {T}, got {max(given)}")
    return [time if time < T * (1 - 1e-6) else T for time in given]


def read_increasing(times: Iterable[float]) -> Tensor:
    """Any number of increasing times, in float64 on the host."""
    try:
        listed = times if isinstance(times, Tensor | np.ndarray) else list(times)
        tensor = as_tensor(listed, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError):
        tensor = torch.zeros(())
    if tensor.ndim != 1:
        raise TypeError(f"times must be a list of times, got {times!r}")
    if not len(tensor):
        raise ValueError("times is empty")
    if not (tensor.isfinite().all() and tensor[0] >= 0 and (tensor.diff() > 0).all()):
        raise ValueError("times must be finite and increasing, from 0 or later")
    return tensor
