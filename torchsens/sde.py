"""A stochastic differential equation with additive noise, in the form that torchsde reads."""

import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

Sigma = float | Sequence[float] | Sequence[Sequence[float]] | Tensor


def as_sigma(sigma: Sigma, dtype: torch.dtype = torch.float64) -> Tensor:
    """A checked noise level. Plain numbers keep all their digits, for runs in float64."""
    if not isinstance(sigma, Tensor) or not sigma.is_floating_point():
        try:
            sigma = torch.as_tensor(sigma, dtype=dtype)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"sigma must be a number, vector or matrix, got {sigma!r}") from error
    if sigma.ndim > 2 or sigma.numel() == 0:
        raise ValueError(f"sigma must be a number, vector or matrix, got {tuple(sigma.shape)}")
    if not sigma.isfinite().all():
        raise ValueError("sigma must be finite")
    return sigma


def takes_time(function: Callable[..., Tensor]) -> bool:
    """Whether it is written `(t, x)`, as for torchdiffeq, and not `(x)`."""
    function = getattr(function, "_orig_mod", function)  # under torch.compile
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # one of torch's own
        return False
    plain = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in plain and p.default is p.empty for p in signature.parameters.values()) == 2


class AdditiveNoise(nn.Module):
    """dX = forward(X) dt + sigma dW. A subclass supplies `forward` and `sigma`."""

    sde_type = "ito"
    sigma: Tensor

    @property
    def noise_type(self) -> str:
        return "additive" if self.sigma.ndim == 2 else "diagonal"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        sigma = self.sigma.to(y)
        if sigma.ndim and sigma.shape[0] != y.shape[1]:
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)}, but the state has {y.shape[1]} entries"
            )
        return sigma.expand(y.shape[0], *sigma.shape) if sigma.ndim == 2 else sigma.expand_as(y)


class SDE(AdditiveNoise):
    """dX = drift(X) dt + sigma dW.

    Args:
        drift: a module or function of `(x)` or of `(t, x)`, `(paths, d) -> (paths, d)`.
        sigma: a number, a `(d,)` vector or a `(d, m)` matrix. An `nn.Parameter` stays one; anything
            else becomes a buffer, which `wrt="sigma"` reaches all the same.
    """

    _takes_time = False

    def __init__(self, drift: Callable[..., Tensor], sigma: Sigma) -> None:
        super().__init__()
        if not callable(drift):
            raise TypeError(f"drift must be a module or a function of the state, got {drift!r}")
        self.drift, self._takes_time = drift, takes_time(drift)
        sigma = as_sigma(sigma)
        if isinstance(sigma, nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", sigma)

    def forward(self, state: Tensor) -> Tensor:
        return self.drift(state)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self.drift(t, y) if self._takes_time else self(y)
