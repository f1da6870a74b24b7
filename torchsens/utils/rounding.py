"""How far two numbers may differ by rounding alone, relative to the size of their terms."""

import torch

FORMULA_ULPS, MODEL_ULPS = 8, 64  # units in the last place


def rounding_of_formula(dtype: torch.dtype) -> float:
    """After a few operations on each entry."""
    return FORMULA_ULPS * torch.finfo(dtype).eps


def rounding_of_model(dtype: torch.dtype) -> float:
    """After any function of the user's, with its long sums and transforms, or a run of steps."""
    return MODEL_ULPS * torch.finfo(dtype).eps
