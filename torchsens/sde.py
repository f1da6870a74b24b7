"""Models with additive noise: an SDE in the form that torchsde reads, and a map."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor, nn

from torchsens.errors import positive, whole
from torchsens.noise_levels import Levels, Sigma, as_sigma, by_part, joined
from torchsens.utils import trees
from torchsens.utils.arrays import as_floats

Shape = int | Sequence[Any] | Mapping[str, Any] | None
Delay = float | Sequence[float] | Tensor


def _needed_arguments(function: Callable[..., Tensor]) -> list[str]:
    function = getattr(function, "_orig_mod", function)  # under torch.compile
    try:
        signature = inspect.signature(getattr(function, "forward", function))
    except (TypeError, ValueError):  # torch's built-in functions have no signature
        return []
    plain = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    given = signature.parameters.values()
    return [p.name for p in given if p.kind in plain and p.default is p.empty]


def takes_time(function: Callable[..., Tensor], states: int = 1) -> bool:
    """Whether `function` takes `t` before so many `states`, as `(t, x)` does for torchdiffeq."""
    return len(_needed_arguments(function)) == 1 + states


def _check_two_arguments(drift: Callable[..., Tensor], is_delayed: bool) -> None:
    """Only `delay` tells `(t, x)` from `(x, past)`, so refuse names that contradict it."""
    match _needed_arguments(drift):
        case ["t" | "time", _] if is_delayed:
            raise TypeError("with a delay, the drift takes (x, past) or (t, x, past), not (t, x)")
        case [_, "past"] if not is_delayed:
            raise TypeError("the drift takes (x, past), but the SDE was given no delay")


def as_delay(delay: Delay) -> Tensor:
    """`delay` as a checked tensor."""
    if isinstance(delay, Sequence) and any(getattr(tau, "requires_grad", False) for tau in delay):
        raise TypeError("delay is a list of tensors, which loses their gradients; use one tensor")
    delay = as_floats("delay", delay, "a number or a vector")
    if delay.ndim > 1 or not delay.numel():
        raise ValueError(f"delay must be a number or a vector, got shape {tuple(delay.shape)}")
    for tau in delay.flatten().tolist():
        positive("delay", tau)
    return delay


def has_delay(sde: object) -> bool:
    return isinstance(sde, SDE) and sde._is_delayed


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
        else:
            self._hold("sigma", as_sigma(sigma, self.shape))

    def _hold(self, name: str, tensor: Tensor) -> None:
        if isinstance(tensor, nn.Parameter):
            self.register_parameter(name, tensor)
        else:
            self.register_buffer(name, tensor)

    def forward(self, state: Tensor, *past: Tensor) -> Tensor:
        return getattr(self, self._role)(state, *past)

    def f(self, t: Tensor, y: Tensor, *past: Tensor) -> Tensor:
        return getattr(self, self._role)(t, y, *past) if self._takes_time else self(y, *past)


class SDE(_Wrapper):
    """dX = drift(X) dt + sigma dW.

    Args:
        drift: a module or function of `(x)` or of `(t, x)`, `(paths, d) -> (paths, d)`.
        sigma: a number, a `(d,)` vector or a `(d, m)` matrix; 0 makes an ODE. An `nn.Parameter`
            stays one; anything else becomes a buffer, which `wrt="sigma"` reaches all the same.
            For a state in parts, it is a number or has the same parts.
        shape: of one path's state, if it has several axes. Then `sigma` broadcasts to it. For an
            ensemble of states in parts, it is a tuple or dict of their shapes.
        delay: if given, the drift takes `(x, past)` or `(t, x, past)`, where `past` is the state
            that long ago, and `x0` before time 0. With a vector of delays, `past` is
            `(paths, len(delay), *shape)`. It is a parameter or a buffer, as `sigma` is.
    """

    _role = "drift"
    _is_delayed = False
    drift: Callable[..., Tensor]
    delay: Tensor

    def __init__(
        self,
        drift: Callable[..., Tensor],
        sigma: Sigma,
        shape: Shape = None,
        *,
        delay: Delay | None = None,
    ) -> None:
        super().__init__(drift, sigma, shape)
        _check_two_arguments(drift, delay is not None)
        if delay is not None:
            self._hold("delay", as_delay(delay))
            self._is_delayed, self._takes_time = True, takes_time(drift, states=2)


class Map(_Wrapper):
    """The chain x' = step(x) + sigma ξ, with standard normal ξ: an emulator, or your own solver.

    Args:
        step: a module or function of `(x)` or of `(t, x)`, `(paths, d) -> (paths, d)`. It may also
            draw noise of its own; torch's random functions are the fastest.
        sigma: as for `SDE`.
        dt: the time that one step counts as.
        shape: as for `SDE`.
    """

    _role = "step"
    step: Callable[..., Tensor]

    def __init__(
        self, step: Callable[..., Tensor], sigma: Sigma, dt: float = 1.0, shape: Shape = None
    ) -> None:
        super().__init__(step, sigma, shape)
        self.dt = positive("dt", dt)
