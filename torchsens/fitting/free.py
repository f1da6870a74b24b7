"""The entries that have a part in a change which the data do not feel."""

import torch
from torch import Tensor

from torchsens.fitting.gauss_newton import Linear

_SURE = 3  # times what the slopes' noise would give an entry that has no part
_LARGE = 0.3  # of the largest part. One that may be so large counts, even if noise could give it.
_SMALL = 0.02  # the same: less may come of a bend in the response
_ALONE = 0.9  # of a free change, in one entry
_VAGUE = 0.25  # of a size: an error that leaves the size itself in doubt


def _shares(linear: Linear) -> Tensor:
    """(entries,): the most of a free change, in sizes, that each can have."""
    changes = linear.axes @ linear.free / linear.space.sizes(linear.u)[:, None]
    return torch.linalg.qr(changes).Q.norm(dim=1)


def resize(linear: Linear) -> bool:
    """Give a larger size to entries that may seem free, or keep a free bump short, only because
    they are near zero. Returns whether there were any."""
    space, shares = linear.space, _shares(linear)
    is_vague = linear.widths > _VAGUE * space.sizes(linear.u)
    sizes = torch.where((shares > _LARGE * shares.max()) & is_vague, 2 * linear.widths / _VAGUE, 0)
    return space.widen(shares**2 > _ALONE, sizes)


def with_free(linear: Linear, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The `covariance` in u, with the prior's along what is free; and the unbounded entries."""
    moved = _moved(linear, covariance.diagonal().sqrt())
    if not moved.any() or not linear.space.has_prior[moved].all():
        return covariance, moved
    values, vectors = torch.linalg.eigh(linear.free.T @ linear.prior @ linear.free)
    if values[0] <= 0:
        return covariance, moved
    root = linear.free @ vectors * values.rsqrt()
    # No step is taken along these, so the way to the prior's peak is an error too.
    rows = linear.axes @ torch.cat([root, root @ root.T @ linear.pull[:, None]], 1)
    return covariance + rows @ rows.T, torch.zeros_like(moved)


def _moved(linear: Linear, errors: Tensor) -> Tensor:
    """The entries with a part in what is free. However short its bump, it could go on for ever."""
    bumps, parts = (linear.axes @ linear.free).norm(dim=1), _shares(linear)
    parts, noise = parts / parts.max(), linear.leaks * linear.widths * linear.free.shape[1] ** 0.5
    return (bumps > errors / 2) | (parts > _LARGE) | ((parts > _SMALL) & (bumps > _SURE * noise))
