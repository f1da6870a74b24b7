"""What the user gave."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.model.capture import torchsde_methods as dialects
from torchsens.model.observables.reduction import Observables
from torchsens.model.state.layout import Layout, Parted
from torchsens.model.state.start_distribution import StartDistribution
from torchsens.model.state.starts import Reading, Start, readings
from torchsens.model.time.timeline import read_breaks
from torchsens.statistic import Observed

Observable = Callable[..., Tensor]  # of (x), or of (t, x)


class Fields(NamedTuple):
    """The step and the noise of a map that draws its own, as functions of flat states."""

    step: dialects.Field
    noise: dialects.Field
    noise_type: str
    given: dialects.Field | None = None  # the step with torch's own draws, if its rows share none


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of a call that define its statistic. No function of the user's has run yet."""

    sde: Any
    observable: Observed
    start: InitVar[Start]
    rule: Observable | None = None  # of an adaptive step
    _: KW_ONLY
    names: InitVar[Mapping[str, str] | None] = None
    T: float = math.inf
    breaks: Iterable[float] = ()
    period: float | None = None
    level: float | None = None  # its noise, if it is one level of an extrapolation
    sampled: bool = False  # whether even a plain mean is of the rows of a record
    owner: object = None  # the module whose names the parameters go by, if not `sde`
    observables: Observables = field(init=False)
    methods: Any = field(init=False)  # of `sde`, by torchsde's usual names
    x0: Tensor = field(init=False)
    layout: Layout = field(init=False)
    law: StartDistribution | None = field(
        init=False
    )  # from which paths start; `x0` is then a sample of it
    otherwise: list[Reading] = field(init=False)  # what x0 may mean, if the functions want that
    fields: Fields | None = field(init=False, default=None)

    def __post_init__(self, start: Start, names: Mapping[str, str] | None) -> None:
        methods = dialects.read_model(self.sde, names)
        vars(self).update(observables=Observables(self.observable))
        first, *others = readings(start, self.sde)
        vars(self).update(first._asdict(), methods=methods, otherwise=others)
        vars(self).update(breaks=read_breaks(self.breaks))

    def altered(self, **fields: Any) -> "Model":
        other = copy.copy(self)
        vars(other).update(fields)
        return other

    @property
    def noise_type(self) -> str:
        if self.fields:
            return self.fields.noise_type
        return "diagonal" if isinstance(self.layout, Parted) else self.methods.noise_type

    @property
    def is_ensemble(self) -> bool:
        return self.law is None and self.x0.ndim > self.layout.axes

    @property
    def averaged(self) -> bool:
        return math.isinf(self.T)

    @property
    def stepped(self) -> slice:
        """Of the drift, the noise and the observable, those that every step evaluates."""
        return slice(2 + self.averaged)
