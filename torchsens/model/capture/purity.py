"""Check that a user's function treats each path on its own, and the same way every time."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.errors import first_line
from torchsens.utils.host import to_host

FAILURES = (RuntimeError, IndexError, ValueError, AssertionError)  # of a user's function


def alike(a: Tensor, b: Tensor) -> bool:
    a, b = to_host(a, b)
    scale = float(a.nan_to_num(0, 0, 0).abs().max())
    return a.shape == b.shape and torch.allclose(a, b, 1e-4, 1e-4 * scale, equal_nan=True)


def check_pure(
    what: str,
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    refuse_random: Callable[[], None],
    *,
    fixed: bool,
) -> bool:
    """Raise if `function` changes or mixes paths. Returns whether it takes a batch of one.

    If the batch is `fixed`, a row may have a function of its own, but must not read the others.
    """
    whole, again = function(x), function(x)  # first, as a power iteration soon stops changing
    refuse_random()
    if not alike(whole, again):
        raise ValueError(
            f"{what} changes from call to call; if a module is in training mode, call .eval()"
        )
    kept: slice | list[int] = slice(0, None, 2) if fixed else [4, 2, 2]
    try:
        others = x.roll(1, 0)  # other states, and yet in the domain
        others[kept] = x[kept]
        part = function(others)[kept] if fixed else function(x[kept])
    except FAILURES as error:
        raise ValueError(f"{what} must take any number of paths: {first_line(error)}") from error
    if not alike(whole[kept], part):
        raise ValueError(
            f"{what} mixes paths: each row of its result may depend on that row of the state "
            "alone (look for a reduction over axis 0, or batch normalisation in training mode)"
        )
    try:
        return fixed or alike(whole[:1], function(x[:1]))
    except FAILURES:
        return False
