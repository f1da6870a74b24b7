"""Read `x0` and `wrt`."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsens import limits
from torchsens.errors import warn
from torchsens.problem.capture import Capture, Theta, as_real
from torchsens.problem.default_device import as_the_user_set
from torchsens.problem.layout import Layout
from torchsens.problem.wiggle import wiggle
from torchsens.sde import AdditiveNoise

Start = Tensor | np.ndarray | Sequence[float] | Sequence[Sequence[float]]
Names = str | Iterable[str] | None


def read_start(x0: Start, sde: object) -> tuple[Tensor, Layout]:
    """`x0` as a checked real tensor in the dtype and on the device of the run, and its layout."""
    if isinstance(x0, list | tuple) and any(getattr(item, "requires_grad", False) for item in x0):
        raise TypeError("x0 is a list of tensors, which loses their gradients; use torch.stack")
    parameters = list(sde.parameters()) if isinstance(sde, nn.Module) else []
    try:
        with as_the_user_set():  # a default device places numbers, and moves no tensor
            given = x0 if hasattr(x0, "dtype") else _plain_array(x0)
            start = (given if isinstance(given, Tensor) else torch.as_tensor(given)).detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"x0 must be a tensor or a list of numbers, got {x0!r}") from error
    layout = _layout_of(start, sde)
    typed = [*parameters, start] if hasattr(x0, "dtype") else parameters
    dtypes = [t.dtype.to_real() for t in typed if t.is_floating_point() or t.is_complex()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"the model and x0 must be float32 or float64, got {dtype}")
    devices = {t.device for t in (*parameters, start) if t.device.type != "cpu"}
    if len(devices) > 1:
        raise ValueError(f"the model and x0 are on different devices: {sorted(map(str, devices))}")
    start = as_real(start).to(devices.pop() if devices else "cpu", dtype, copy=True)
    if not start.isfinite().all():
        raise ValueError("x0 must be finite")
    return start, layout


def _plain_array(x0: Any) -> Tensor:
    """Plain numbers keep all their digits."""
    wide = torch.complex128 if torch.as_tensor(x0).is_complex() else torch.float64
    return torch.as_tensor(x0, dtype=wide)


def _layout_of(start: Tensor, sde: object) -> Layout:
    ours, given = isinstance(sde, AdditiveNoise), tuple(start.shape)
    shape = getattr(sde, "shape", None) if ours else None
    if shape is None and (start.ndim not in (1, 2) or start.numel() == 0):
        raise ValueError(
            f"x0 must have shape (d,) or (n, d), got {given}; for a state with more axes, give the "
            "model a shape"
        )
    if shape is not None and (shape not in (given, given[1:]) or start.numel() == 0):
        raise ValueError(f"x0 must have shape {shape} or (n, *{shape}), got {given}")
    if start.is_complex() and not ours:
        raise TypeError("a complex state needs a torchsens.SDE or Map")
    layout = Layout(shape or given[-1:], start.is_complex())
    if layout.size > limits.STATE_SIZE:
        raise ValueError(
            f"the state has {layout.size:,} numbers, and the limit is {limits.STATE_SIZE:,}; use a "
            "coarser grid"
        )
    return layout


@dataclass(frozen=True)
class Wrt:
    """What to differentiate by. A gradient is one flat axis: the tensors in order, then x0."""

    names: tuple[str, ...]
    places: tuple[int, ...]  # in theta
    shapes: tuple[torch.Size, ...]
    start: torch.Size | None  # the shape of x0, if it is among them
    width: int = 0  # of one path's state
    probes: int = 0  # if not 0, only so many fixed mixtures of the entries are followed

    @property
    def size(self) -> int:
        """The number of entries in theta."""
        return sum(shape.numel() for shape in self.shapes)

    @property
    def directions(self) -> int:
        """The number of derivatives that one path carries."""
        return self.probes or self.size + (self.width if self.start else 0)

    def basis(self, like: Tensor) -> Tensor:
        """(directions, size): each direction's share of theta."""
        if not self.probes:
            return torch.eye(self.directions, self.size, dtype=like.dtype, device=like.device)
        return (
            wiggle(torch.empty(self.probes, self.size, device="cpu")).sign().to(like)
            / self.size**0.5
        )

    def without_start(self) -> "Wrt":
        return replace(self, start=None)

    def pick(self, theta: Theta) -> Theta:
        return tuple(theta[place] for place in self.places)

    def put(self, theta: Theta, chosen: Sequence[Tensor]) -> Theta:
        replaced = dict(zip(self.places, chosen))
        return tuple(replaced.get(place, tensor) for place, tensor in enumerate(theta))

    def shifted(self, theta: Theta, shift: Tensor) -> Theta:
        """`theta`, moved by the tensors' parts of a flat `shift`."""
        return self.put(theta, list(map(torch.add, self.pick(theta), self.split(shift))))

    def split(self, flat: Tensor) -> Theta:
        """The tensors' parts of a flat last axis, each in its own shape."""
        parts = flat[..., : self.size].split([shape.numel() for shape in self.shapes], -1)
        return tuple(p.reshape((*flat.shape[:-1], *s)) for p, s in zip(parts, self.shapes))

    def named(self, flat: Tensor) -> dict[str, Tensor]:
        parts = dict(zip(self.names, self.split(flat)))
        if self.start:
            parts["x0"] = flat[..., self.size :].reshape(*flat.shape[:-1], *self.start)
        return parts


def read_wrt(wrt: Names, capture: Capture, start: Tensor, width: int) -> Wrt:
    known, left_out = capture.names, False
    if wrt is None:
        owned = ((name, capture.sources[place]) for name, place in known.items())
        wrt = [name for name, t in owned if isinstance(t, nn.Parameter) and t.requires_grad]
        left_out = True
    if not isinstance(wrt, Iterable) or isinstance(wrt, Tensor):
        raise TypeError(f"wrt must be a name or a list of names, got {type(wrt).__name__}")
    names = list(dict.fromkeys([wrt] if isinstance(wrt, str) else wrt))
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"wrt must hold names, got {type(name).__name__}")
        if name not in known and name != "x0":
            raise ValueError(f"unknown name {name!r} in wrt; known: {', '.join([*known, 'x0'])}")
    # A tensor that the model and the observable share goes by its first name.
    chosen = {known[name]: name for name in reversed(names) if name != "x0"}
    places = tuple(reversed(chosen))
    capture.varied.update(places)
    _check_not_upstream(capture, chosen)
    if left_out:
        _warn_of_the_rest(capture, places)
    shapes = tuple(capture.theta[place].shape for place in places)
    return Wrt(
        tuple(map(chosen.__getitem__, places)),
        places,
        shapes,
        start.shape if "x0" in names else None,
        width,
    )


def requiring_grad(capture: Capture, x0: Start, read: frozenset[int | str], width: int) -> Wrt:
    """Every tensor that is `read` and requires grad, whether it has a name or not."""
    names = {place: name for name, place in capture.names.items()}
    places = tuple(p for p, own in enumerate(capture.sources) if own.requires_grad and p in read)
    capture.varied.update(places)
    return Wrt(
        tuple(names.get(place, f"closed-over tensor {place}") for place in places),
        places,
        tuple(capture.theta[place].shape for place in places),
        as_real(x0).shape if isinstance(x0, Tensor) and x0.requires_grad else None,
        width,
    )


def _warn_of_the_rest(capture: Capture, chosen: tuple[int, ...]) -> None:
    """Whoever sets requires_grad expects a gradient, and the default `wrt` has only parameters."""
    names = {place: name for name, place in capture.names.items()}
    for place, tensor in enumerate(capture.sources):
        if not tensor.requires_grad or place in chosen:
            continue
        if place not in names:
            warn(
                f"the model reads a tensor of shape {tuple(tensor.shape)} that requires grad but "
                "has no name, so it is not in `grad`; make it a parameter of the model's module, "
                "or use torchsens.expectation, which reaches it"
            )
        elif not isinstance(tensor, nn.Parameter):
            warn(f"{names[place]!r} requires grad but is not a parameter; name it in wrt")


def _check_not_upstream(capture: Capture, chosen: dict[int, str]) -> None:
    """Refuse a parameter that reaches the model through a tensor computed ahead of the call."""
    names = {id(capture.sources[place]): name for place, name in chosen.items()}
    nodes: list[Any] = [source.grad_fn for source in capture.sources]
    seen = set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            nodes.extend(parent for parent, _ in node.next_functions)
            if name := names.get(id(getattr(node, "variable", None))):
                raise ValueError(
                    f"the model holds a tensor that was computed from {name!r} before this call; "
                    "compute it inside the model, or use torchsens.expectation, which follows it"
                )


NOTHING = Wrt((), (), (), None)
