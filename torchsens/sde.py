"""Models with additive noise: an SDE in the form that torchsde reads, and a map."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from torchsens.errors import positive, whole
from torchsens.noise_levels import Levels, Sigma, as_sigma, by_part, joined
from torchsens.utils import trees

Shape = int | Sequence[Any] | Mapping[str, Any] | None


def takes_time(function: Callable[..., Tensor]) -> bool:
    """Whether `function` takes `(t, x)`, as for torchdiffeq, and not `(x)`."""
    function = getattr(function, "_orig_mod", function)  # under torch.compile
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return False
    plain = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.kind in plain and p.default is p.empty for p in signature.parameters.values()) == 2


class AdditiveNoise(nn.Module):
    """dX = forward(X) dt + sigma dW. A subclass supplies `forward` and `sigma`."""

    sde_type = "ito"
    sigma: Any  # a tensor, or `Levels`
    shape: tuple[int, ...] | None = None
    shapes: Any = None  # replaces `shape` for a state in parts

    @property
    def noise_type(self) -> str:
        matrix = getattr(self.sigma, "ndim", 0) == 2 and self.shape is None
        return "additive" if matrix else "diagonal"

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        return self(y)

    def g(self, t: Tensor, y: Any) -> Any:
        given = self.sigma() if isinstance(self.sigma, Levels) else self.sigma
        if trees.has_parts(y):
            return trees.rebuilt(y, by_part(given, y))
        if y.is_complex() and self.noise_type != "diagonal":
            raise ValueError("a complex state takes a number or a vector for sigma, not a matrix")
        sigma = joined(given).to(y.real if y.is_complex() else y)
        if self.shape is None and sigma.ndim and sigma.shape[0] != y.shape[1]:
            raise ValueError(
                f"sigma has shape {tuple(sigma.shape)}, but the state has {y.shape[1]} entries"
            )
        matrix = self.noise_type == "additive"
        return sigma.expand(y.shape[0], *sigma.shape) if matrix else sigma.expand_as(y)


class _Wrapper(AdditiveNoise):
    """Holds the user's function as the attribute `_role`, the prefix of its parameters' names."""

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
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        if any(isinstance(size, Sequence | Mapping) for size in sizes):
            self.shapes = shape
        elif shape is not None:
            self.shape = tuple(whole("each size in shape", size, 1) for size in sizes) or (1,)
        if trees.has_parts(sigma) and not trees.is_array(sigma):
            self.sigma = Levels(sigma)
        elif isinstance(sigma := as_sigma(sigma, self.shape), nn.Parameter):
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
            For a state in parts, it is a number or has the same parts.
        shape: of one path's state, if it has several axes. Then `sigma` broadcasts to it. For an
            ensemble of states in parts, it is a tuple or dict of their shapes.
    """

    _role = "drift"
    drift: Callable[..., Tensor]

    def __init__(self, drift: Callable[..., Tensor], sigma: Sigma, shape: Shape = None) -> None:
        super().__init__(drift, sigma, shape)


class Map(_Wrapper):
    """The chain x' = step(x) + sigma ξ, with standard normal ξ: an emulator, or your own solver.

    The step may also draw noise of its own, with torch's random functions. Each step counts as `dt`
    of time. The other arguments are those of `SDE`.
    """

    _role = "step"
    step: Callable[..., Tensor]

    def __init__(
        self, step: Callable[..., Tensor], sigma: Sigma, dt: float = 1.0, shape: Shape = None
    ) -> None:
        super().__init__(step, sigma, shape)
        self.dt = positive("dt", dt)
