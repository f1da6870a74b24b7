"""Read f and g from any of the forms in which a torchsde model may state them."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import one_of

Field = Callable[[Tensor, Tensor], Tensor]


_METHODS = {
    "drift": "f",
    "diffusion": "g",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
# The methods that would be preferred to each combined one, and so must go if `names` picks it.
_REPLACES = {
    "g_prod": ("g",),
    "f_and_g": ("f", "g"),
    "f_and_g_prod": ("f", "g", "f_and_g", "g_prod"),
}


def read_names(names: Mapping[str, str] | None, owner: Any) -> dict[str, Any]:
    """The methods that torchsde's `names` picks, by their usual names. A prior is ignored."""
    if not isinstance(names, Mapping | None):
        raise TypeError(f'names must be a dict such as {{"drift": "h"}}, got {names!r}')
    for role, name in (names or {}).items():
        one_of("each key of names", role, (*_METHODS, "prior_drift"))
        if not isinstance(name, str) or not callable(getattr(owner, name, None)):
            raise ValueError(f"names picks {name!r} as the {role}, but there is no such method")
    return {_METHODS[r]: getattr(owner, n) for r, n in (names or {}).items() if r in _METHODS}


def read_model(sde: Any, names: Mapping[str, str] | None) -> Any:
    """The model's types and methods, under their usual names."""
    picked = read_names(names, sde)
    usual = (*_METHODS.values(), "noise_type", "sde_type")
    model = {name: getattr(sde, name) for name in usual if hasattr(sde, name)}
    for name in picked.keys() - {"f", "g"}:
        model = {key: value for key, value in model.items() if key not in _REPLACES[name]}
    _check(SimpleNamespace(**model | picked), type(sde).__name__)
    return SimpleNamespace(**model | picked)


def _check(sde: Any, kind: str) -> None:
    if not hasattr(sde, "noise_type") or not hasattr(sde, "sde_type"):
        raise TypeError(
            "sde must be a torchsens.SDE(drift, sigma) or a torchsde model with noise_type and "
            f"sde_type, got {kind}"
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
