"""What a call differentiates by."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torchsens.errors import warn
from torchsens.model.capture.tensors import Capture, Theta
from torchsens.model.problem import Problem
from torchsens.model.state.layout import Layout
from torchsens.utils.irregular_numbers import irregular_like

Names = str | Iterable[str] | None


@dataclass(frozen=True)
class Wrt:
    """What to differentiate by. A gradient is one flat axis: the tensors in order, then x0."""

    names: tuple[str, ...]
    places: tuple[int, ...]  # the tensors' indices in theta
    shapes: tuple[torch.Size, ...]
    start: torch.Size | None  # the shape of x0, if it is among them
    width: int = 0  # of one path's start
    layout: Layout = field(default=Layout((), False), kw_only=True)  # names the parts of x0
    probes: int = 0  # if not 0, follow only this many fixed mixtures of the entries
    source: str = ""  # "named" or "default", if it is a call's `wrt`

    @property
    def size(self) -> int:
        """The number of entries in the chosen tensors."""
        return sum(shape.numel() for shape in self.shapes)

    @property
    def directions(self) -> int:
        """The number of derivatives that one path carries."""
        return self.probes or self.size + (self.width if self.start else 0)

    def basis(self, like: Tensor) -> Tensor:
        """(directions, size): the change in the chosen tensors along each direction."""
        if not self.probes:
            return torch.eye(self.directions, self.size, dtype=like.dtype, device=like.device)
        signs = irregular_like(torch.empty(self.probes, self.size, device="cpu")).sign()
        return signs.to(like) / self.size**0.5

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
        """A flat gradient, as a dict by name."""
        parts = dict(zip(self.names, self.split(flat)))
        if self.start:
            parts |= self.layout.named(flat[..., self.size :].unflatten(-1, self.start))
        return parts


def read_wrt(wrt: Names, problem: Problem) -> Wrt:
    capture = problem.found.capture
    known, is_default = capture.names, wrt is None
    if wrt is None:
        owned = ((name, capture.sources[place]) for name, place in known.items())
        wrt = [name for name, t in owned if isinstance(t, nn.Parameter) and t.requires_grad]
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
    _check_not_upstream(capture, chosen)
    if is_default:
        _warn_of_omitted(capture, places)
    shapes = tuple(capture.theta[place].shape for place in places)
    if "x0" in names and problem.model.law:
        raise ValueError(
            "x0 is a distribution, so there is no point to differentiate by; "
            "torchsens.expectation reaches the tensors that it is made of"
        )
    labels = tuple(map(chosen.__getitem__, places))
    source = "default" if is_default else "named"
    return _with_start(Wrt(labels, places, shapes, None, source=source), problem, "x0" in names)


def _with_start(wrt: Wrt, problem: Problem, by_start: bool) -> Wrt:
    """A delay's history follows from x0, so it has no slopes of its own."""
    layout, (*leading, last) = problem.model.layout, problem.model.x0.shape
    start = torch.Size([*leading, last - layout.history]) if by_start else None
    return replace(wrt, start=start, width=problem.size - layout.history, layout=layout)


def split_entry(name: str) -> tuple[str, tuple[int, ...]]:
    """The tensor's name, and the index in a name such as "sigma[1]"."""
    found = re.fullmatch(r"(.+)\[(-?\d+(?: *, *-?\d+)*)\]", name)
    return (found[1], tuple(map(int, found[2].split(",")))) if found else (name, ())


def check_read(wrt: Wrt, problem: Problem) -> None:
    """Raise or warn if `wrt` has a parameter that is never read: its zero slope would mislead."""
    pairs = zip(wrt.names, wrt.places)
    unread = [repr(name) for name, place in pairs if place not in problem.found.reads]
    # Python control flow can reach any parameter, at a state that was not looked at.
    if not (unread and wrt.source) or "x" in problem.found.python_sources:
        return
    listed = ", ".join(unread[:4]) + f" and {len(unread) - 4} more" * (len(unread) > 4)
    cause = (
        f"the model and the observable never read {listed}. If they keep a tensor that was "
        "computed from a parameter, compute it in each call"
    )
    if wrt.source == "named":
        raise ValueError(f"{cause}; else leave it out of wrt")
    warn(f"{cause}; else the slope is zero, and you can freeze it or leave it out of wrt")


def requiring_grad(problem: Problem, *, by_start: bool) -> Wrt:
    """Every tensor that is read and requires grad, whether it has a name or not."""
    capture, found = problem.found.capture, problem.found
    # Python control flow can reach any parameter, at a time or a state that was not looked at.
    read = found.reads.union(capture.names.values() if found.python_read else ())
    names = {place: name for name, place in capture.names.items()}
    places = tuple(
        p for p, tensor in enumerate(capture.sources) if tensor.requires_grad and p in read
    )
    labels = tuple(names.get(place, f"closed-over tensor {place}") for place in places)
    shapes = tuple(capture.theta[place].shape for place in places)
    return _with_start(Wrt(labels, places, shapes, None), problem, by_start)


def _warn_of_omitted(capture: Capture, chosen: tuple[int, ...]) -> None:
    """Warn of tensors that require grad, but which the default `wrt` omits as non-parameters."""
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
