"""Check that a user's function treats each path on its own, and the same way every time."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsens.errors import first_line
from torchsens.utils.host import to_host

USER_ERRORS = (RuntimeError, IndexError, ValueError, AssertionError)  # that a user's code may raise


def alike(a: Tensor, b: Tensor) -> bool:
    """Whether they agree to 1e-4, entry by entry or relative to the largest entry of `a`."""
    a, b = to_host(a, b)
    scale = float(a.nan_to_num(0, 0, 0).abs().max())
    return a.shape == b.shape and torch.allclose(a, b, 1e-4, 1e-4 * scale, equal_nan=True)


def mixes_paths_error(what: str) -> ValueError:
    return ValueError(
        f"{what} mixes paths: each row of its result may depend on that row of the state "
        "alone (look for a reduction over axis 0, or batch normalisation in training mode)"
    )


def check_pure(
    what: str,
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    refuse_random: Callable[[], None],
    *,
    fixed: bool,
) -> bool:
    """Raise if `function` varies between calls or mixes paths. Returns whether it takes one path.

    If the batch size is `fixed`, each row may have its own function, but must not read other rows.
    """
    # These calls come first, since state such as a power iteration's soon stops changing.
    whole, again = function(x), function(x)
    refuse_random()
    if not alike(whole, again):
        raise ValueError(
            f"{what} changes from call to call; if a module is in training mode, call .eval()"
        )
    kept: slice | list[int] = slice(0, None, 2) if fixed else [4, 2, 2]
    try:
        others = x.roll(1, 0)  # different states that are still in the domain
        others[kept] = x[kept]
        subset = function(others)[kept] if fixed else function(x[kept])
    except USER_ERRORS as error:
        raise ValueError(f"{what} must take any number of paths: {first_line(error)}") from error
    if not alike(whole[kept], subset):
        raise mixes_paths_error(what)
    try:
        return fixed or alike(whole[:1], function(x[:1]))
    except USER_ERRORS:
        return False
