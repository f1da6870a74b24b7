"""Run a function with normals of ours in place of the random numbers that it would draw."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from torchsens.errors import first_line
from torchsens.model.capture.purity import FAILURES
from torchsens.model.capture.tensors import name_of
from torchsens.model.noise.draw_formulas import SAMPLERS, is_draw
from torchsens.model.noise.private_generators import PrivateDraws, default_generators, state_of


def _varies() -> ValueError:
    return ValueError(
        "the step draws a varying number of random values; draw the same shapes in every call, and "
        "pick among them with torch.where"
    )


class Draw(NamedTuple):
    """One array of normals that a step asks for."""

    shape: tuple[int, ...]  # for one path
    axis: int | None  # that grows with the paths, if any does

    def shape_for(self, paths: int) -> tuple[int, ...]:
        return tuple(side * paths if n == self.axis else side for n, side in enumerate(self.shape))

    def laid_out(self, normals: Tensor, paths: int) -> Tensor:
        """From (paths, numbers)."""
        if self.axis is None:
            return normals[0].reshape(self.shape)
        sides = list(self.shape_for(paths))
        if self.axis == 0:
            return normals.reshape(sides)
        return normals.reshape(sides.pop(self.axis), *sides).movedim(0, self.axis)


class DrawPattern(NamedTuple):
    """How a step draws."""

    draws: list[Draw]

    @property
    def size(self) -> int:
        return sum(math.prod(own.shape) for own in self.draws)

    @property
    def is_shared(self) -> bool:
        """Whether the paths of a batch would have some draw in common."""
        return any(own.axis is None for own in self.draws)


class _Feeder(TorchFunctionMode):
    def __init__(self, habit: DrawPattern, normals: Tensor) -> None:
        super().__init__()
        sizes, self.paths = [math.prod(own.shape) for own in habit.draws], len(normals)
        pieces = normals.split(sizes, 1) if sizes[1:] else [normals]
        self.left = list(zip(habit.draws, pieces))
        self.differentiates = torch.is_grad_enabled()

    def take(self, shape: tuple[int, ...]) -> Tensor:
        if not self.left or shape != self.left[0][0].shape_for(self.paths):
            raise _varies()
        draw, normals = self.left.pop(0)
        return draw.laid_out(normals, self.paths)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if is_draw(name, func, args, kwargs):
            func = partial(self._sample, name)
        if self.differentiates and not torch.is_grad_enabled() and name != "_set_grad_enabled":
            with (
                torch.enable_grad()
            ):  # `sample()` turns it off, but its law has a slope all the same
                return func(*args, **kwargs)
        return func(*args, **kwargs)

    def _sample(self, name: str, *args: Any, out: Tensor | None = None, **kwargs: Any) -> Tensor:
        result = SAMPLERS[name](self.take, *args, **kwargs)
        return result if out is None else out.copy_(result)


@contextmanager
def _unvalidated() -> Iterator[None]:
    """A distribution tests its arguments in Python, which no trace could follow."""
    before = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def fed(habit: DrawPattern, normals: Tensor, call: Callable[[], Tensor]) -> Tensor:
    """`normals` is (paths, `habit.size`)."""
    with _unvalidated(), _Feeder(habit, normals) as feeder:
        result = call()
    if feeder.left:
        raise _varies()
    return result


class _Seen(NamedTuple):
    shapes: list[tuple[int, ...]]
    state: bytes | None  # of the generator before the draw, unless ours stood in for it
    result: Tensor

    def repeats(self, other: "_Seen") -> bool:
        """Both are compared, since draws may agree by chance, and a device may hide its state."""
        return self.may_repeat(other) and torch.equal(self.result, other.result)

    def may_repeat(self, other: "_Seen") -> bool:
        return self.state is not None and self.state == other.state


class _Listener(TorchFunctionMode):
    def __init__(self, like: Tensor, draws: PrivateDraws) -> None:
        super().__init__()
        self.like, self.draws, self.seen = like, draws, list[_Seen]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if not is_draw(name, func, args, kwargs):
            return func(*args, **kwargs)
        shapes = []

        def normals(shape: tuple[int, ...]) -> Tensor:
            shapes.append(shape)
            return self.like.new_zeros(shape)

        SAMPLERS[name](
            normals, *(own.clone() if isinstance(own, Tensor) else own for own in args), **kwargs
        )
        given, served = kwargs.get("generator"), self.draws.served
        state = b"".join(map(state_of, [given] if given else default_generators().values()))
        result = func(*args, **kwargs)
        private = self.draws.served != served
        self.seen.append(_Seen(shapes, None if private else state, result.detach().clone()))
        return result


def draw_pattern_of(
    run: Callable[[Tensor, TorchFunctionMode], object], x: Tensor, draws: PrivateDraws
) -> DrawPattern:
    """From calls on the states `x`, and on one more. `run` calls the step under the given mode.

    Numbers that follow a seed which the step sets are constants, and are not among its draws.
    """

    def heard(states: Tensor) -> list[_Seen]:
        with draws:
            run(states, listener := _Listener(x, draws))
        return listener.seen

    first = heard(x)
    try:
        second = heard(torch.cat([x, x[:1]]))
    except FAILURES as error:
        raise ValueError(f"the step must take any number of paths: {first_line(error)}") from error
    if len(first) != len(second):
        raise _varies()
    suspect = any(map(_Seen.may_repeat, first, second))
    seeded = list(map(_Seen.repeats, first, heard(x))) if suspect else [False]
    if all(seeded):
        return DrawPattern([])
    if any(seeded):
        raise ValueError(
            "the step sets a seed before some of its draws, so those are not noise; draw them "
            "once, outside the step"
        )
    pairs = (pair for a, b in zip(first, second) for pair in zip(a.shapes, b.shapes))
    return DrawPattern([_draw(*pair, len(x)) for pair in pairs])


def _draw(shape: tuple[int, ...], wider: tuple[int, ...], paths: int) -> Draw:
    axis = next((n for n, (a, b) in enumerate(zip(shape, wider)) if a != b), None)
    draw = Draw(tuple(side // paths if n == axis else side for n, side in enumerate(shape)), axis)
    if (draw.shape_for(paths), draw.shape_for(paths + 1)) != (shape, wider):
        raise _varies()
    return draw
