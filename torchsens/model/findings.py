"""What has been found about a model: first by `examine`, and then by the pilots."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from torchsens.model.capture.calling_strategy import Opaque
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.recording import Sources
from torchsens.model.capture.tensors import Capture, Theta
from torchsens.model.observables.reduction import Reduction
from torchsens.model.state.linear_part import Linear
from torchsens.model.time.timeline import Timeline


class Visit(NamedTuple):
    """Where some paths are at one time."""

    t: float
    x: Tensor  # (paths, d)


class Scales(TypedDict):
    """The rates and sizes that a pilot has measured along its paths."""

    typical: float  # the typical rate, over the paths and the time
    fastest: float  # the fastest rate
    radius: float  # a typical |x|
    speed: float  # a typical |f| / |x|


class Equilibrium(NamedTuple):
    """What is known of the stationary law. The field names are part of the checkpoint's format."""

    trouble: str = ""  # why there is no stationary answer, if there is none
    caveat: str = ""  # why the answer holds only for paths from x0, if so
    memory: float = 0.0  # the lag past which averages are nearly independent
    ringing: float = 0.0  # a longer lag for windows, if correlations oscillate
    conserves: bool = False  # whether a quantity was found that keeps its value at x0
    wanders: Sequence[int] = ()  # coordinates with no stationary law, which φ is blind to
    step: float = 0.0  # the time step that the ensemble took
    shortest_step: float = 0.0  # the shortest that it took on its way from x0
    arrival: float = 0.0  # the time by which it had first settled
    elapsed: float = 0.0
    scales: Scales = Scales(typical=1.0, fastest=1.0, radius=1.0, speed=1.0)
    centre: Sequence[float] = ()
    # The spread between the paths' time averages of φ, times the square root of their duration.
    spread: Sequence[float] = ()
    # The value of a `Statistic`. `spread` then refers to it, and `centre` to the raw numbers.
    value: Sequence[float] = ()
    expensive: bool = False  # whether steps are so expensive that runs must be as small as possible
    pool: Any = None  # (states, d), drawn from the law; in a checkpoint, as lists

    @property
    def remembers(self) -> bool:
        """Whether the long run is known to depend on x0."""
        return bool(self.caveat) or self.conserves


@dataclass(frozen=True, eq=False)
class Findings:
    """What is known of a model, beyond what the user gave.

    If the model treats each row of x0 differently, one path is a copy of all `rows`.
    """

    # From calls of the user's functions.
    parts: list[PureFunction]  # the drift, the noise, the observable and any step rule
    timeline: Timeline
    starts: Tensor  # (n, d)
    rows: int
    trial: Tensor  # states near the starts, inside the functions' domain
    trial_confined: (
        bool  # whether that domain forced the trial states closer to the starts than usual
    )
    theta: Theta = ()
    noiseless: bool = False  # whether G is zero, which makes this an ODE
    invertible: bool = False  # whether G is constant and reaches every direction
    pointwise: bool = False  # whether G is diagonal, and each entry reads only its own coordinate
    constants: dict[str, Tensor] = field(default_factory=dict)
    named: Reduction | None = None  # the statistics, unless there is just one plain observable
    # From pilots.
    visits: tuple[Visit, ...] = ()
    visited: int = 0  # a hash of the visits, the cache key of checks made there
    amended: bool = False  # whether the visits proved a finding wrong
    ends: Tensor | None = None  # where that pilot's paths were at T
    linear: Linear | None = None  # a stiff part of the drift
    slow_rate: float = 0.0  # the fastest of its rates that a step must follow all the same
    first_step: float = 0.0  # after x0 or a jump in time, if exponential steps must grow from that
    instant: float | None = None  # the time at which a pilot is trying the linear part
    equilibrium: Equilibrium = field(default_factory=Equilibrium)

    @property
    def capture(self) -> Capture:
        return self.parts[0].capture

    @property
    def observed(self) -> torch.Size:
        """The shape of φ for one path."""
        return self.parts[2].example.shape[1:]

    @property
    def reduction(self) -> Reduction | None:
        """The statistics, if the result is more than the mean of φ."""
        return self.named if self.named and self.named.acts else None

    @property
    def averaged(self) -> int:
        """How many numbers each path samples the means of."""
        return self.named.raw if self.named else self.observed.numel()

    @property
    def stated(self) -> torch.Size:
        """The shape of the result. It is flat for a dict of observables."""
        if self.named is None:
            return self.observed
        first = self.named.sections[0]
        return torch.Size([self.named.size] if first.name else first.shape)

    def largest(self, numbers: Tensor) -> Tensor:
        """In (..., results, n), replace each entry by the largest of the same `Statistic`."""
        return self.named.largest(numbers) if self.named else numbers

    @cached_property
    def timed(self) -> bool:
        return any(part.timed for part in self.parts)

    @cached_property
    def additive(self) -> bool:
        return "x" not in self.parts[1].recording.reads

    @cached_property
    def reads(self) -> Sources:
        return frozenset().union(*(part.recording.reads for part in self.parts))

    @cached_property
    def python_sources(self) -> Sources:
        return frozenset().union(*(part.recording.python_sources for part in self.parts))

    @cached_property
    def python_read(self) -> str:
        """How Python code reads a tensor's value, as a phrase for messages; empty if none does."""
        readers = (part for part in self.parts if part.recording.python_read)
        return next((f"{part.what} calls {part.recording.python_read}" for part in readers), "")

    @cached_property
    def custom(self) -> bool:
        """Whether some derivative is whatever the user's own `backward` says."""
        return any(part.strategy.opaque == Opaque.ALWAYS for part in self.parts)

    @cached_property
    def reverse_only(self) -> str:
        """The name of a function that has no forward derivative; empty if there is none."""
        return next((part.what for part in self.parts if part.strategy.reverse_only), "")
