"""Torch's random functions, each written as a formula in standard normals that it is given.

A formula takes `z`, which returns normals of a given shape, and then the arguments of torch's
function.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from torchsens.model.noise.quantiles import (
    GAMMA_NORMALS,
    binomial_quantile,
    log_gamma_variate,
    normal_cdf,
    poisson_quantile,
)

Normals = Callable[[tuple[int, ...]], Tensor]
Number = Tensor | float

_UNIFORM_SPACING = 2.0**-24  # in float32. Staying inside (0, 1) keeps logarithms finite.
_MAX_RANDINT_VALUES = 2**16  # on that grid, each one's probability is right to half a per cent


class NoFormulaError(ValueError):
    """A function's draws cannot be written in our normals. A map's step then runs as it is."""

    @classmethod
    def caused(cls, error: BaseException | None) -> bool:
        return error is not None and (isinstance(error, cls) or cls.caused(error.__cause__))


def drawn(normals: Tensor) -> Tensor:
    """Mark `normals` as draws: constant to every derivative, in a call that a recorder sees."""
    if has_torch_function_unary(normals):
        return handle_torch_function(drawn, (normals,), normals)
    return normals.detach().clone()


def uniform(numbers: Tensor) -> Tensor:
    """Mark `numbers` as uniform draws, in a call that a mode sees."""
    if has_torch_function_unary(numbers):
        return handle_torch_function(uniform, (numbers,), numbers)
    return numbers.clone()


def _size(given: tuple[Any, ...], size: Any) -> tuple[int, ...]:
    sides = given[0] if given and not isinstance(given[0], int) else given or size
    return tuple(map(int, sides))


def _uniforms(z: Normals, shape: tuple[int, ...]) -> Tensor:
    return uniform(normal_cdf(z(shape)).clamp(_UNIFORM_SPACING / 2, 1 - _UNIFORM_SPACING))


def _gaussian(z: Normals, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    if not dtype.is_complex:
        return z(shape).to(dtype)
    return torch.complex(z(shape), z(shape)).to(dtype) * math.sqrt(0.5)


def _randn(z: Normals, *sides: Any, size: Any = None, dtype: Any = None, **_: Any) -> Tensor:
    return _gaussian(z, _size(sides, size), dtype or torch.get_default_dtype())


def _rand(z: Normals, *sides: Any, size: Any = None, dtype: Any = None, **_: Any) -> Tensor:
    shape, dtype = _size(sides, size), dtype or torch.get_default_dtype()
    if dtype.is_complex:
        return torch.complex(_uniforms(z, shape), _uniforms(z, shape)).to(dtype)
    return _uniforms(z, shape).to(dtype)


def _randint(z: Normals, *given: Any, dtype: Any = None, **named: Any) -> Tensor:
    size = named["size"] if "size" in named else given[-1]
    bounds: Any = [
        *given[: None if "size" in named else -1],
        *[named.get("high")] * ("high" in named),
    ]
    low, high = bounds if bounds[1:] else (named.get("low", 0), bounds[0])
    if high - low > _MAX_RANDINT_VALUES:
        raise NoFormulaError(f"randint is fed up to {_MAX_RANDINT_VALUES:,} values")
    return (low + ((high - low) * _uniforms(z, tuple(size))).floor()).to(dtype or torch.int64)


def _like(
    sampler: Callable[..., Tensor], z: Normals, input: Tensor, *more: Any, **named: Any
) -> Tensor:
    return sampler(
        z, *more, **named | {"size": input.shape, "dtype": named.get("dtype") or input.dtype}
    )


def _normal(
    z: Normals, mean: Number = 0.0, std: Number = 1.0, size: Any = None, **named: Any
) -> Tensor:
    tensors = [arg for arg in (mean, std) if isinstance(arg, Tensor)]
    shape = torch.broadcast_shapes(*(arg.shape for arg in tensors)) if size is None else size
    dtype = tensors[0].dtype if tensors else named.get("dtype")
    return mean + std * _randn(z, size=shape, dtype=dtype)


def _bernoulli_draw(z: Normals, like: Tensor, p: Number) -> Tensor:
    """NaN where `p` is outside [0, 1], which torch refuses, so that a bump or path there shows."""
    hits = (_uniforms(z, tuple(like.shape)) < p).to(like.dtype)
    if not (isinstance(p, Tensor) and like.is_floating_point()):
        return hits
    return hits + 0 * (p * (1 - p)).detach().sqrt().to(like.dtype)


def _bernoulli(z: Normals, input: Tensor, p: Number | None = None, **_: Any) -> Tensor:
    return _bernoulli_draw(z, input, input if p is None else p)


def _multinomial(
    z: Normals, input: Tensor, num_samples: int, replacement: bool = False, **_: Any
) -> Tensor:
    if num_samples > 1 and not replacement:  # the largest weights over exponentials, in order
        return (input / -_uniforms(z, tuple(input.shape)).log()).topk(num_samples).indices
    cumulative = input.cumsum(-1)
    uniforms = _uniforms(z, (*input.shape[:-1], num_samples, 1))
    return (uniforms >= (cumulative[..., :-1] / cumulative[..., -1:])[..., None, :]).sum(-1)


def _poisson(z: Normals, input: Tensor, *_: Any, **__: Any) -> Tensor:
    return poisson_quantile(input, z(tuple(input.shape)))


def _binomial(z: Normals, count: Tensor, prob: Tensor, *_: Any, **__: Any) -> Tensor:
    return binomial_quantile(count, prob, z(tuple(torch.broadcast_shapes(count.shape, prob.shape))))


def _log_gamma(z: Normals, shape: Tensor) -> Tensor:
    return log_gamma_variate(shape, z((*shape.shape, GAMMA_NORMALS)))


def _gamma(z: Normals, input: Tensor, *_: Any, **__: Any) -> Tensor:
    return _log_gamma(z, input).exp().clamp(min=torch.finfo(input.dtype).tiny)


def _dirichlet(z: Normals, input: Tensor, *_: Any, **__: Any) -> Tensor:
    """Like torch's, it stays inside (0, 1)."""
    limits = torch.finfo(input.dtype)
    return _log_gamma(z, input).softmax(-1).clamp(limits.tiny, 1 - limits.eps / 2)


def _dropout(
    axes: int, z: Normals, input: Tensor, p: float = 0.5, *_: Any, inplace: bool = False, **__: Any
) -> Tensor:
    """The last `axes` share a draw. For `dropout2d`, torch takes all but the first two."""
    axes = input.ndim - 2 if axes == 2 else axes
    shape = (*input.shape[: input.ndim - axes], *[1] * axes)
    mask = (_uniforms(z, shape) >= p).to(input.dtype) / (1 - p or 1)
    return input.mul_(mask) if inplace else input * mask


def _normal_(z: Normals, self: Tensor, mean: float = 0.0, std: float = 1.0, **_: Any) -> Tensor:
    return self.copy_(mean + std * _like(_randn, z, self))


def _uniform_(z: Normals, self: Tensor, low: float = 0.0, to: float = 1.0, **named: Any) -> Tensor:
    low = named.get("from", low)
    numbers = _uniforms(z, tuple(self.shape))
    return self.copy_(numbers if (low, to) == (0, 1) else low + (to - low) * numbers)


def _bernoulli_(z: Normals, self: Tensor, p: Number = 0.5, **_: Any) -> Tensor:
    return self.copy_(_bernoulli_draw(z, self, p))


def _exponential_(z: Normals, self: Tensor, lambd: float = 1.0, **_: Any) -> Tensor:
    return self.copy_(-_uniforms(z, tuple(self.shape)).log() / lambd)


SAMPLERS: dict[str, Callable[..., Tensor]] = {
    "randn": _randn,
    "rand": _rand,
    "randint": _randint,
    "randn_like": partial(_like, _randn),
    "rand_like": partial(_like, _rand),
    "randint_like": partial(_like, _randint),
    "normal": _normal,
    "bernoulli": _bernoulli,
    "multinomial": _multinomial,
    "poisson": _poisson,
    "binomial": _binomial,
    "_standard_gamma": _gamma,
    "_sample_dirichlet": _dirichlet,
    "dropout": partial(_dropout, 0),
    **{f"dropout{axes}d": partial(_dropout, axes) for axes in (1, 2, 3)},
    "normal_": _normal_,
    "uniform_": _uniform_,
    "bernoulli_": _bernoulli_,
    "exponential_": _exponential_,
}
COUNT_SAMPLERS = {"poisson", "binomial"}


def is_draw(name: str, function: Any, args: Any, kwargs: Any) -> bool:
    if name not in SAMPLERS or getattr(function, "__module__", "") == "torch.nn.init":
        return False
    if not name.startswith("dropout"):
        return True
    given = dict(zip(("input", "p", "train"), args)) | kwargs
    return bool(given.get("training", given.get("train")) and given["p"])
