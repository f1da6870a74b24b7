"""Models with additive noise: an SDE in the form that torchsde reads, and a map."""

import inspect
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchsens.errors import positive, whole

Sigma = float | Sequence[float] | Sequence[Sequence[float]] | Tensor
Shape = int | Sequence[int] | None


def as_sigma(sigma: Sigma, shape: tuple[int, ...] | None = None) -> Tensor:
    """A checked noise level. Plain numbers keep all their digits, for runs in float64."""
    if getattr(sigma, "is_complex", bool)():
        raise TypeError("sigma must be real; it is the noise on each part of a complex state")
    if not isinstance(sigma, Tensor) or not sigma.is_floating_point():
        try:
            sigma = torch.as_tensor(sigma, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"sigma must be a number, vector or matrix, got {sigma!r}") from error
    if shape is not None:
        sizes = zip(reversed(sigma.shape), reversed(shape))
        if sigma.ndim > len(shape) or any(own not in (1, size) for own, size in sizes):
            raise ValueError(f"sigma of shape {tuple(sigma.shape)} does not broadcast to {shape}")
    elif sigma.ndim > 2 or sigma.numel() == 0:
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
    shape: tuple[int, ...] | None = None

    @property
    def noise_type(self) -> str:
        return "additive" if self.sigma.ndim == 2 and self.shape is None else "diagonal"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self(y)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        if y.is_complex() and self.noise_type != "diagonal":
            raise ValueError("a complex state takes a number or a vector for sigma, not a matrix")
        sigma = self.sigma.to(y.real if y.is_complex() else y)
        if self.shape is None and sigma.ndim and sigma.shape[0] != y.shape[1]:
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)}, but the state has {y.shape[1]} entries"
            )
        matrix = self.noise_type == "additive"
        return sigma.expand(y.shape[0], *sigma.shape) if matrix else sigma.expand_as(y)


class _Wrapper(AdditiveNoise):
    """Holds the user's function under the name `_role`, which its parameters go by."""

    _role: str
    _takes_time = False

    def __init__(self, function: Callable[..., Tensor], sigma: Sigma, shape: Shape) -> None:
        super().__init__()
        if not callable(function):
            raise TypeError(
                f"{self._role} must be a module or a function of the state, got {function!r}"
            )
        setattr(self, self._role, function)
        self._takes_time = takes_time(function)
        if shape is not None:
            sizes = shape if isinstance(shape, Sequence) else (shape,)
            self.shape = tuple(whole("each size in shape", size, 1) for size in sizes) or (1,)
        sigma = as_sigma(sigma, self.shape)
        if isinstance(sigma, nn.Parameter):
            self.sigma = sigma
        else:
            self.register_buffer("sigma", sigma)

    def forward(self, state: Tensor) -> Tensor:
        return getattr(self, self._role)(state)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return getattr(self, self._role)(t, y) if self._takes_time else self(y)


class SDE(_Wrapper):
    """dX = drift(X) dt + sigma dW.

    Args:
        drift: a module or function of `(x)` or of `(t, x)`, `(paths, d) -> (paths, d)`.
        sigma: a number, a `(d,)` vector or a `(d, m)` matrix; 0 makes an ODE. An `nn.Parameter`
            stays one; anything else becomes a buffer, which `wrt="sigma"` reaches all the same.
        shape: of one path's state, if it has several axes. Then `sigma` broadcasts to it.
    """

    _role = "drift"
    drift: Callable[..., Tensor]

    def __init__(self, drift: Callable[..., Tensor], sigma: Sigma, shape: Shape = None) -> None:
        super().__init__(drift, sigma, shape)


class Map(_Wrapper):
    """The chain x' = step(x) + sigma ξ, with standard normal ξ: an emulator, or your own solver.

    Each step counts as `dt` of time. The other arguments are those of `SDE`.
    """

    _role = "step"
    step: Callable[..., Tensor]

    def __init__(
        self, step: Callable[..., Tensor], sigma: Sigma, dt: float = 1.0, shape: Shape = None
    ) -> None:
        super().__init__(step, sigma, shape)
        self.dt = positive("dt", dt)
