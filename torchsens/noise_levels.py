"""`sigma`: one tensor, or a level for each part of the state."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsens.utils import trees
from torchsens.utils.arrays import as_floats

Sigma = float | Sequence[Any] | Mapping[str, Any] | Tensor


def as_sigma(sigma: Sigma, shape: tuple[int, ...] | None = None, *, part: bool = False) -> Tensor:
    """`sigma` as a checked tensor.

    It must broadcast to `shape`, if given. The level of one `part` may have more than two axes.
    """
    if getattr(sigma, "is_complex", bool)():
        raise TypeError("sigma must be real; it is the noise on each part of a complex state")
    sigma = as_floats("sigma", sigma, "a number, vector or matrix")
    if shape is not None:
        _check_broadcasts(sigma, shape)
    elif (sigma.ndim > 2 and not part) or sigma.numel() == 0:
        raise ValueError(f"sigma must be a number, vector or matrix, got {tuple(sigma.shape)}")
    if not sigma.isfinite().all():
        raise ValueError("sigma must be finite")
    return sigma


def _check_broadcasts(sigma: Tensor, shape: tuple[int, ...]) -> None:
    sizes = zip(reversed(sigma.shape), reversed(shape))
    if sigma.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"sigma of shape {tuple(sigma.shape)} does not broadcast to {shape}")


class Levels(nn.Module):
    """A `sigma` in parts, whose tensors go by names such as `sigma.0` and `sigma.q`."""

    def __init__(self, sigma: Any) -> None:
        super().__init__()
        self._form = trees.rebuilt(sigma, iter(name[1:] for name in trees.leaves(sigma)))
        for name, given in trees.leaves(sigma).items():
            level = as_sigma(given, part=True)
            # Stored directly, since a key such as "training" is also an attribute of a module.
            store: Any = self._parameters if isinstance(level, nn.Parameter) else self._buffers
            store[name[1:]] = level

    def forward(self) -> Any:
        known = self._buffers | self._parameters
        return trees.rebuilt(self._form, map(known.get, trees.leaves(self._form).values()))


def by_part(sigma: Any, state: Any) -> Iterator[Tensor]:
    """Yield the noise level of each part of `state`, expanded to that part's shape.

    A number serves every part, and a tensor has a row for each.
    """
    if not trees.has_parts(state):
        level = joined(sigma)
        _check_broadcasts(level, tuple(state.shape[1:]))
        yield level.to(state.real if state.is_complex() else state).expand_as(state)
    elif isinstance(sigma, Tensor) and not sigma.ndim:
        for part in trees.leaves(state).values():
            yield from by_part(sigma, part)
    else:
        levels = sigma.unbind() if isinstance(sigma, Tensor) else sigma
        for part, level in trees.paired("sigma", state, levels):
            yield from by_part(level, part)


def joined(sigma: Any) -> Tensor:
    """`sigma` for a state that is one tensor: the entries of a tuple are stacked."""
    if isinstance(sigma, Mapping):
        raise ValueError("sigma must have the same parts as x0, but is a dict where x0 is not")
    if not isinstance(sigma, tuple):
        return sigma
    return torch.stack(torch.broadcast_tensors(*map(joined, sigma)))
