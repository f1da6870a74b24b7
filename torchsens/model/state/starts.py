"""Read x0: a point, an ensemble or a distribution, whole or in parts."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsens import limits
from torchsens.model.capture.default_device import user_default_device
from torchsens.model.capture.tensors import as_real
from torchsens.model.state.layout import Layout, PartsLayout
from torchsens.model.state.start_distribution import StartDistribution, seeded
from torchsens.sde import AdditiveNoise
from torchsens.utils import trees
from torchsens.utils.arrays import as_tensor

Start = Tensor | np.ndarray | Sequence[Any] | Mapping[str, Any] | Distribution

# The sample that stands in for a distribution in the pilots: as many states as hold `_NUMBERS`
# numbers, within these bounds.
_MOST_STATES, _FEWEST_STATES, _NUMBERS = 256, 8, 2**18


class StartReading(NamedTuple):
    """One interpretation of the user's x0."""

    x0: Tensor  # real, in the dtype and on the device of the run; flat, if it has parts or a law
    layout: Layout
    law: StartDistribution | None = None


def readings(x0: Start, sde: object) -> list[StartReading]:
    """The valid interpretations of x0, in order of preference.

    A tuple may be one array or several parts. The first that the model accepts is used.
    """
    if not trees.has_parts(x0):
        return [_whole(x0, sde)]
    if not trees.is_array(x0) or (isinstance(sde, AdditiveNoise) and sde.shapes is not None):
        return [_in_parts(x0, sde)]
    found, errors = [], []
    for read in (_whole, _in_parts):
        try:
            found.append(read(x0, sde))
        except (TypeError, ValueError) as error:
            errors.append(error)
    if not found:
        raise errors[0]
    return found


def read_start(x0: Start, sde: object) -> StartReading:
    return readings(x0, sde)[0]


def _tensor(x0: Any, name: str = "x0") -> Tensor:
    if isinstance(x0, list) and any(getattr(item, "requires_grad", False) for item in x0):
        raise TypeError(
            f"{name} is a list of tensors, which loses their gradients; use torch.stack"
        )
    try:
        with user_default_device():  # a default device places numbers, and moves no tensor
            given = x0 if hasattr(x0, "dtype") else _plain_array(x0)
            return given if isinstance(given, Tensor) else as_tensor(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a tensor, a list of numbers, a distribution, or a tuple or dict of "
            f"those, got {x0!r}"
        ) from error


def _plain_array(x0: Any) -> Tensor:
    """A tensor in double precision, so that plain numbers keep all their digits."""
    wide = torch.complex128 if as_tensor(x0).is_complex() else torch.float64
    return as_tensor(x0, dtype=wide)


def _example(x0: Any, shape: tuple[int, ...] | None, name: str = "x0") -> tuple[Any, Tensor]:
    """`x0` as a tensor or as a distribution of that `shape`, and one value of it."""
    if not isinstance(x0, Distribution):
        return (_tensor(x0, name),) * 2
    if shape is not None:
        batch = shape[: len(shape) - len(x0.event_shape)]
        sizes = zip(reversed(x0.batch_shape), reversed(batch))
        fits = len(x0.batch_shape) <= len(batch) and all(n in (1, wanted) for n, wanted in sizes)
        if not fits or batch + x0.event_shape != shape:
            given = tuple(x0.batch_shape + x0.event_shape)
            raise ValueError(f"{name} draws states of shape {given}, but the state has {shape}")
        x0 = x0 if x0.batch_shape == batch else x0.expand(torch.Size(batch))
    with seeded(0):
        return x0, x0.sample()


def _whole(x0: Any, sde: object) -> StartReading:
    shape = getattr(sde, "shape", None) if isinstance(sde, AdditiveNoise) else None
    if isinstance(sde, AdditiveNoise) and sde.shapes is not None:
        raise ValueError("the model's shape is in parts, so x0 must be a tuple or a dict too")
    source, start = _example(x0, shape)
    is_law = isinstance(source, Distribution)
    if is_law and start.ndim > 1 and shape is None:
        raise ValueError(
            f"x0 draws states of shape {tuple(start.shape)}; give the model that shape"
        )
    layout = _layout_of(torch.atleast_1d(start) if is_law else start, shape, sde)
    like = _like([start], [start] * _has_dtype(x0), sde)
    if is_law:
        return _drawn(StartDistribution([source], like), layout)
    return _checked(StartReading(as_real(start.detach()).to(like, copy=True), layout))


def _in_parts(x0: Any, sde: object) -> StartReading:
    given = trees.leaves(x0)
    if not isinstance(sde, AdditiveNoise):
        raise TypeError("a state in parts needs a torchsens.SDE or Map; or join x0 by torch.stack")
    if not given:
        raise ValueError("x0 must have at least one part")
    named = sde.shape if sde.shapes is None else sde.shapes
    shapes = [None] * len(given) if named is None else trees.matched("shape", x0, named)
    shapes = [(shape,) if isinstance(shape, int) else shape and tuple(shape) for shape in shapes]
    sources, starts = zip(*map(_example, given.values(), shapes, (f"x0{n}" for n in given)))
    layouts = []
    for name, start, shape in zip(given, starts, shapes):
        shape = tuple(start.shape) if shape is None else shape
        _check_shape(f"x0{name}", start, shape)
        layouts.append(Layout(shape, start.is_complex()))
    layout = PartsLayout.of(trees.rebuilt(x0, iter(layouts)))
    typed = [start for start, raw in zip(starts, given.values()) if _has_dtype(raw)]
    like = _like(starts, typed, sde)
    start = joined(starts, layout, like).detach()
    if not any(isinstance(source, Distribution) for source in sources):
        return _checked(StartReading(start, layout))
    if start.ndim > 1:
        raise ValueError("x0 must be an ensemble or be drawn from distributions, and not both")
    return _drawn(StartDistribution(list(sources), like), layout)


def joined(parts: Sequence[Tensor], layout: PartsLayout, like: Tensor) -> Tensor:
    """The parts as one flat start, (d,), or as (n, d) if some of them are ensembles."""
    pairs = list(zip(parts, layout.parts.values()))
    counts = {len(part) for part, part_layout in pairs if part.ndim > len(part_layout.shape)}
    if len(counts) > 1:
        raise ValueError(f"the parts of x0 must have one number of starts, got {sorted(counts)}")
    rows = (as_real(part).to(like).reshape(-1, part_layout.size) for part, part_layout in pairs)
    start = torch.cat([block.expand(max(counts, default=1), -1) for block in rows], 1)
    return start if counts else start[0]


def attached(x0: Start, layout: Layout, like: Tensor) -> Tensor | None:
    """A point or ensemble `x0`, with its autograd graph; None if no part requires grad."""
    parts = list(trees.leaves(x0).values())
    if not any(getattr(part, "requires_grad", False) for part in parts):
        return None
    if isinstance(layout, PartsLayout):
        return joined(list(map(_tensor, parts)), layout, like)
    return as_real(parts[0])


def _has_dtype(x0: Any) -> bool:
    return hasattr(x0, "dtype") or isinstance(x0, Distribution)


def _like(starts: Sequence[Tensor], typed: Sequence[Tensor], sde: object) -> Tensor:
    """An empty tensor in the run's dtype and device. Plain numbers do not affect the dtype."""
    parameters = list(sde.parameters()) if isinstance(sde, nn.Module) else []
    tensors = (*parameters, *typed)
    dtypes = [t.dtype.to_real() for t in tensors if t.is_floating_point() or t.is_complex()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the model and x0 must be float32 or float64, got {dtype}")
    devices = {t.device for t in (*parameters, *starts) if t.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(f"the model and x0 are on different devices: {sorted(map(str, devices))}")
    return torch.empty(0, dtype=dtype, device=devices.pop() if devices else "cpu")


def _drawn(law: StartDistribution, layout: Layout) -> StartReading:
    count = max(_FEWEST_STATES, min(_MOST_STATES, _NUMBERS // layout.size))
    return _checked(StartReading(law.sample(0, count), layout, law))


def _checked(reading: StartReading) -> StartReading:
    check_size(reading.layout)
    if not reading.x0.isfinite().all():
        raise ValueError("x0 must be finite")
    return reading


def check_size(layout: Layout) -> None:
    if layout.size > limits.STATE_SIZE:
        raise ValueError(
            f"the state has {layout.size:,} numbers, and the limit is {limits.STATE_SIZE:,}; use a "
            "coarser grid"
        )


def _check_shape(name: str, start: Tensor, shape: tuple[int, ...]) -> None:
    given = tuple(start.shape)
    if shape not in (given, given[1:]) or start.numel() == 0:
        raise ValueError(f"{name} must have shape {shape} or (n, *{shape}), got {given}")


def _layout_of(start: Tensor, shape: tuple[int, ...] | None, sde: object) -> Layout:
    if shape is not None:
        _check_shape("x0", start, shape)
    elif start.ndim not in (1, 2) or start.numel() == 0:
        raise ValueError(
            f"x0 must have shape (d,) or (n, d), got {tuple(start.shape)}; for a state with more "
            "axes, give the model a shape"
        )
    if start.is_complex() and not isinstance(sde, AdditiveNoise):
        raise TypeError("a complex state needs a torchsens.SDE or Map")
    return Layout(shape or tuple(start.shape[-1:]), start.is_complex())
