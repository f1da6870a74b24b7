"""The base class of steppers. A step is a flow of the drift, followed by a kick of noise."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

from torch import Tensor

from torchsens.errors import positive
from torchsens.model import Diffusion, Problem

Drift = Callable[[Tensor, Tensor], Tensor]
Constants = dict[str, Tensor]


class Stretch(NamedTuple):
    """Equal steps, each a flow over time `h` and a kick whose increment has this variance."""

    steps: int
    start: float
    h: float
    variance: float
    end: float  # of its leg, or at the next break if that comes first


@dataclasses.dataclass(frozen=True)
class Stepper(abc.ABC):
    """A subclass is a frozen dataclass whose first field is its step."""

    order: ClassVar[int] = 1  # of the weak error
    flow_order: ClassVar[int] = 1  # and of the error with no noise
    additive_only: ClassVar[bool] = False
    splits: ClassVar[bool] = False  # whether half of a step's kick belongs before its flow
    answers: ClassVar[bool] = (
        False  # whether `answer` corrects the step for the drift after the kick
    )
    damps_exactly: ClassVar[bool] = False  # whether its spring is stable at any strength

    def __post_init__(self) -> None:
        name = dataclasses.fields(self)[0].name
        object.__setattr__(self, name, positive(name, getattr(self, name)))

    @property
    def step(self) -> float:
        return getattr(self, dataclasses.fields(self)[0].name)

    def with_step(self, step: float) -> Self:
        return dataclasses.replace(self, **{dataclasses.fields(self)[0].name: step})

    @abc.abstractmethod
    def flow(self, drift: Drift, t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        """The state after time `h` without noise."""

    @abc.abstractmethod
    def spring(self, strength: Tensor, before: Tensor, after: Tensor, variance: Tensor) -> Tensor:
        """What a spring takes from a tangent that the flow carried from `before` to `after`."""

    def constants(self, problem: Problem, h: float) -> Constants:
        """Tensors that are worked out once for a step `h`. The other methods get them by name."""
        return {}

    def structure(self, problem: Problem) -> dict[str, Any]:
        """Plain values that are passed like the `constants`, and are fixed in a trace."""
        return {}

    def normals(self, problem: Problem) -> int:
        """How many standard normals one path draws for a kick."""
        return problem.noise_size

    def noise(self, noise: Diffusion, **constants: Any) -> Diffusion:
        """The matrix that turns a Brownian increment into the kick."""
        return noise

    def answer(
        self, drift: Drift, t: Tensor, flowed: Tensor, kicked: Tensor, **constants: Any
    ) -> Tensor:
        """The end of the step, from the state before the kick and after it."""
        return kicked

    def steps(self, duration: float) -> int:
        """The fewest equal steps of at most `step` that fill `duration`."""
        return max(1, math.ceil(duration / self.step * (1 - 1e-9)))

    def schedule(self, start: float, duration: float, *, land: bool = True) -> list[Stretch]:
        """The steps over an interval. Unless `land`, half kicks merge across its ends too."""
        steps = self.steps(duration)
        h, end = duration / steps, start + duration
        if not (self.splits and land):
            return [Stretch(steps, start, h, h, end)]
        first, last = Stretch(1, start, 0.0, h / 2, end), Stretch(1, end - h, h, h / 2, end)
        return [first, Stretch(steps - 1, start, h, h, end), last] if steps > 1 else [first, last]
