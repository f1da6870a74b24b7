"""Run a function with normals of ours in place of the random numbers that it would draw."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsens.errors import first_line
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.tensors import name_of
from torchsens.model.compat.distributions import plain_samplers
from torchsens.model.compat.private_api import unvalidated_distributions
from torchsens.model.noise.draw_formulas import COUNT_SAMPLERS, SAMPLERS, NoFormulaError, is_draw
from torchsens.model.noise.private_generators import PrivateDraws, default_generators, state_of


def _varying_draws_error() -> ValueError:
    return NoFormulaError(
        "the step draws a varying number of random values; draw the same shapes in every call, and "
        "pick among them with torch.where"
    )


class Draw(NamedTuple):
    """One array of normals that a step asks for."""

    shape: tuple[int, ...]  # for one path
    axis: int | None  # the one that grows with the number of paths, if any does

    def shape_for(self, paths: int) -> tuple[int, ...]:
        return tuple(side * paths if n == self.axis else side for n, side in enumerate(self.shape))

    def laid_out(self, normals: Tensor, paths: int) -> Tensor:
        """Rearrange `normals`, (paths, numbers), into the shape that the step asked for."""
        if self.axis is None:
            return normals[0].reshape(self.shape)
        sides = list(self.shape_for(paths))
        if self.axis == 0:
            return normals.reshape(sides)
        return normals.reshape(sides.pop(self.axis), *sides).movedim(0, self.axis)


class DrawPattern(NamedTuple):
    """The draws that one step makes, in order."""

    draws: list[Draw]
    has_counts: bool = False

    @property
    def size(self) -> int:
        """The number of normals that one path needs."""
        return sum(math.prod(draw.shape) for draw in self.draws)

    @property
    def is_shared(self) -> bool:
        """Whether the paths of a batch would have some draw in common."""
        return any(draw.axis is None for draw in self.draws)


class _Feeder(TorchFunctionMode):
    """Replaces each of torch's draws by its formula, in the next of the given normals."""

    def __init__(self, pattern: DrawPattern, normals: Tensor) -> None:
        super().__init__()
        sizes, self.paths = [math.prod(draw.shape) for draw in pattern.draws], len(normals)
        pieces = normals.split(sizes, 1) if sizes[1:] else [normals]
        self.remaining = list(zip(pattern.draws, pieces))
        self.differentiates = torch.is_grad_enabled()

    def take(self, shape: tuple[int, ...]) -> Tensor:
        if not self.remaining or shape != self.remaining[0][0].shape_for(self.paths):
            raise _varying_draws_error()
        draw, normals = self.remaining.pop(0)
        return draw.laid_out(normals, self.paths)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if is_draw(name, func, args, kwargs):
            func = partial(self._sample, name)
        if self.differentiates and not torch.is_grad_enabled() and name != "_set_grad_enabled":
            # `sample()` turns gradients off, but its distribution still depends on the parameters.
            with torch.enable_grad():
                return func(*args, **kwargs)
        return func(*args, **kwargs)

    def _sample(self, name: str, *args: Any, out: Tensor | None = None, **kwargs: Any) -> Tensor:
        result = SAMPLERS[name](self.take, *args, **kwargs)
        return result if out is None else out.copy_(result)


def fed(pattern: DrawPattern, normals: Tensor, call: Callable[[], Tensor]) -> Tensor:
    """Run `call` with its draws made from `normals`, which is (paths, `pattern.size`)."""
    with unvalidated_distributions(), plain_samplers(), _Feeder(pattern, normals) as feeder:
        result = call()
    if feeder.remaining:
        raise _varying_draws_error()
    return result


class _ObservedDraw(NamedTuple):
    name: str
    shapes: list[tuple[int, ...]]
    state: bytes | None  # of the generator before the draw, unless ours stood in for it
    result: Tensor

    def repeats(self, other: "_ObservedDraw") -> bool:
        """Compares states and results: draws may agree by chance, and a device may hide state."""
        return self.may_repeat(other) and torch.equal(self.result, other.result)

    def may_repeat(self, other: "_ObservedDraw") -> bool:
        return self.state is not None and self.state == other.state


class _DrawObserver(TorchFunctionMode):
    def __init__(self, like: Tensor, draws: PrivateDraws) -> None:
        super().__init__()
        self.like, self.draws, self.seen = like, draws, list[_ObservedDraw]()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = name_of(func), kwargs or {}
        if not is_draw(name, func, args, kwargs):
            return func(*args, **kwargs)
        shapes = []

        def normals(shape: tuple[int, ...]) -> Tensor:
            shapes.append(shape)
            return self.like.new_zeros(shape)

        SAMPLERS[name](
            normals, *(arg.clone() if isinstance(arg, Tensor) else arg for arg in args), **kwargs
        )
        given, served = kwargs.get("generator"), self.draws.served
        state = b"".join(map(state_of, [given] if given else default_generators().values()))
        result = func(*args, **kwargs)
        private = self.draws.served != served
        seen = _ObservedDraw(name, shapes, None if private else state, result.detach().clone())
        self.seen.append(seen)
        return result


def draw_pattern_of(
    run: Callable[[Tensor, TorchFunctionMode], object], x: Tensor, draws: PrivateDraws
) -> DrawPattern:
    """Find what a step draws, by calling it on the states `x` and on a batch with one more.

    `run` calls the step under the given mode. Numbers that follow a seed which the step sets are
    constants, and are not among its draws.
    """

    def observe(states: Tensor) -> list[_ObservedDraw]:
        with draws, plain_samplers():
            run(states, observer := _DrawObserver(x, draws))
        return observer.seen

    first = observe(x)
    try:
        second = observe(torch.cat([x, x[:1]]))
    except USER_ERRORS as error:
        raise ValueError(f"the step must take any number of paths: {first_line(error)}") from error
    if len(first) != len(second):
        raise _varying_draws_error()
    suspect = any(map(_ObservedDraw.may_repeat, first, second))
    seeded = list(map(_ObservedDraw.repeats, first, observe(x))) if suspect else [False]
    if all(seeded):
        return DrawPattern([])
    if any(seeded):
        raise ValueError(
            "the step sets a seed before some of its draws, so those are not noise; draw them "
            "once, outside the step"
        )
    pairs = (pair for a, b in zip(first, second) for pair in zip(a.shapes, b.shapes))
    has_counts = any(draw.name in COUNT_SAMPLERS for draw in first)
    return DrawPattern([_infer_draw(*pair, len(x)) for pair in pairs], has_counts)


def _infer_draw(shape: tuple[int, ...], wider: tuple[int, ...], paths: int) -> Draw:
    """The draw that has `shape` for this many `paths`, and the shape `wider` for one more."""
    axis = next((n for n, (a, b) in enumerate(zip(shape, wider)) if a != b), None)
    draw = Draw(tuple(side // paths if n == axis else side for n, side in enumerate(shape)), axis)
    if (draw.shape_for(paths), draw.shape_for(paths + 1)) != (shape, wider):
        raise _varying_draws_error()
    return draw
