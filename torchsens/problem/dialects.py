"""Read f and g from any of the forms in which a torchsde model may state them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import one_of

Field = Callable[[Tensor, Tensor], Tensor]


def check_is_sde(sde: Any) -> None:
    if not hasattr(sde, "noise_type") or not hasattr(sde, "sde_type"):
        raise TypeError(
            "sde must be a torchsens.SDE(drift, sigma) or a torchsde model with noise_type and "
            f"sde_type, got {type(sde).__name__}"
        )
    one_of("noise_type", sde.noise_type, ("diagonal", "additive", "scalar", "general"))
    one_of("sde_type", sde.sde_type, ("ito", "stratonovich"))
    if not any(hasattr(sde, name) for name in ("f", "f_and_g", "f_and_g_prod")):
        raise TypeError("the model has no drift: it needs f, f_and_g or f_and_g_prod")
    if not any(hasattr(sde, name) for name in ("g", "f_and_g", "g_prod", "f_and_g_prod")):
        raise TypeError("the model has no noise: it needs g, f_and_g, g_prod or f_and_g_prod")


def fields(sde: Any, size: int, accepts: Callable[[Field], bool]) -> tuple[Field, Field]:
    """The drift and the diffusion of a model whose state has `size` entries.

    `accepts` says whether a function runs on trial states and returns their shape.
    """
    if hasattr(sde, "g") or hasattr(sde, "f_and_g"):
        g = sde.g if hasattr(sde, "g") else lambda t, y: sde.f_and_g(t, y)[1]
        if hasattr(sde, "f") or hasattr(sde, "f_and_g"):
            return sde.f if hasattr(sde, "f") else lambda t, y: sde.f_and_g(t, y)[0], g

    def product(t: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return sde.g_prod(t, y, v) if hasattr(sde, "g_prod") else sde.f_and_g_prod(t, y, v)[1]

    width = {"diagonal": size, "scalar": 1}.get(sde.noise_type) or _width(product, size, accepts)

    def drift(t: Tensor, y: Tensor) -> Tensor:
        return sde.f_and_g_prod(t, y, y.new_zeros(y.shape[0], width))[0]

    def diffusion(t: Tensor, y: Tensor) -> Tensor:
        if sde.noise_type == "diagonal":
            return product(t, y, torch.ones_like(y))
        basis = torch.eye(width, dtype=y.dtype, device=y.device)
        return torch.stack([product(t, y, row.expand(y.shape[0], width)) for row in basis], -1)

    return getattr(sde, "f", drift), diffusion


def _width(product: Callable[..., Tensor], size: int, accepts: Callable[[Field], bool]) -> int:
    """The number of Brownian motions, which a model with only a product does not state."""

    def fits(width: int) -> bool:
        return accepts(lambda t, y: product(t, y, y.new_ones(y.shape[0], width)))

    # A width of 1 comes last, since broadcasting lets it through where it is wrong.
    for width in (*range(2, max(64, 2 * size) + 1), 1):
        if fits(width):
            if width > 1 and fits(width + 1):
                break
            return width
    raise ValueError("cannot tell the number of Brownian motions from g_prod; give the model a g")
