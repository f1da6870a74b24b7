"""Irregular numbers for probing a function."""

import torch
from torch import Tensor


def irregular_like(like: Tensor, phase: float = 0.0) -> Tensor:
    """Irregular numbers in [−1, 1] that are the same on every machine and use no generator."""
    index = torch.arange(1, like.numel() + 1, dtype=torch.float64, device="cpu")
    numbers = torch.sin((index % 1009).square() * 0.7 + index + phase).reshape(like.shape)
    return numbers.to(like.device, like.dtype)


def moved_slightly(parameter: Tensor, share: float = 0.01) -> Tensor:
    """Each entry raised by one to three times this share of its size, even if that is zero."""
    return parameter + share * (parameter.abs() + 0.1) * (2 + irregular_like(parameter))
