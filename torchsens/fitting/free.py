"""The entries that have a part in a change which the data do not feel."""

import torch
from torch import Tensor

from torchsens.fitting.gauss_newton import Linear

_SURE = 4  # times what the slopes' noise would give an entry that has no part
_LARGE = 0.3  # of the largest part. One that may be so large counts, even if noise could give it.
_BENT = 0.01  # of the data's errors: what a bend in the response may add to a bump's effect
_PLAIN = 0.5  # of an entry's error: a part that counts, whatever the noise
_NO_PART = 1e-6  # of the largest part: what rounding may give
_NEARLY_ALL = 0.9  # of a free change, in one entry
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
    return space.widen(shares**2 > _NEARLY_ALL, sizes)


def with_free(linear: Linear, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The `covariance` in u, with the prior's along what is free; and the unbounded entries."""
    changes = linear.axes @ linear.free
    least = least_part(linear, changes)
    moved = changes.norm(dim=1) > least
    # However short its bump, a change could go on for ever, and so would what leaks from it.
    changes = changes * moved[:, None]
    seen = (changes / least[:, None])[linear.space.has_prior]
    values, vectors = torch.linalg.eigh(seen.T @ seen)
    held, loose = changes @ vectors[:, values > 1], changes @ vectors[:, values <= 1]
    gradient, hessian = linear.space.pull(linear.u)
    values, vectors = torch.linalg.eigh(held.T @ hessian @ held)
    if (values <= 0).any():
        return covariance, moved
    root = held @ vectors * values.rsqrt()
    # No step is taken along these, so the way to the prior's peak is an error too.
    rows = torch.cat([root, root @ root.T @ gradient[:, None]], 1)
    return covariance + rows @ rows.T, loose.norm(dim=1) > least


def least_part(linear: Linear, changes: Tensor) -> Tensor:
    """Past this, an entry surely has a part in these bumps, (entries, n), which have no effect."""
    sizes = linear.space.sizes(linear.u)
    largest = (changes.norm(dim=1) / sizes).max() * sizes
    leak = _SURE * linear.leaks * changes.shape[1] ** 0.5 + _BENT * linear.felt.norm(dim=0)
    leak = leak.nan_to_num(0).clamp(max=_PLAIN)
    return (leak * linear.widths).clamp(_NO_PART * largest, _LARGE * largest)
