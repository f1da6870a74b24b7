"""`Model`: the equations, observable, start and horizon that the user gave."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.model.capture import torchsde_methods
from torchsens.model.observables.reduction import Observables
from torchsens.model.state.layout import Layout, PartsLayout
from torchsens.model.state.start_distribution import StartDistribution
from torchsens.model.state.starts import Start, StartReading, readings
from torchsens.model.time.timeline import read_breaks
from torchsens.statistic import Observed

Observable = Callable[..., Tensor]  # of (x), or of (t, x)


class MapFields(NamedTuple):
    """The step and the noise of a map that draws random numbers, as functions of flat states."""

    step: torchsde_methods.Field
    noise: torchsde_methods.Field
    noise_type: str
    # The step with torch's own draws, unless the rows of a batch would share one.
    given: torchsde_methods.Field | None = None


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of a call that define its statistic. No function of the user's has run yet."""

    sde: Any
    observable: Observed
    start: InitVar[Start]
    rule: Observable | None = None  # gives the size of an adaptive step
    _: KW_ONLY
    names: InitVar[Mapping[str, str] | None] = None
    T: float = math.inf
    breaks: Iterable[float] = ()
    period: float | None = None
    level: float | None = None  # the noise level, if this model is one level of an extrapolation
    sampled: bool = False  # whether even a plain mean is taken over the rows of a record
    owner: object = None  # the module that names the parameters, if not `sde`
    observables: Observables = field(init=False)
    methods: Any = field(init=False)  # of `sde`, by torchsde's usual names
    x0: Tensor = field(init=False)
    layout: Layout = field(init=False)
    law: StartDistribution | None = field(init=False)  # of the starts; `x0` is then a sample of it
    otherwise: list[StartReading] = field(
        init=False
    )  # other readings of x0, tried if the first fails
    fields: MapFields | None = field(init=False, default=None)

    def __post_init__(self, start: Start, names: Mapping[str, str] | None) -> None:
        methods = torchsde_methods.read_model(self.sde, names)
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
        return "diagonal" if isinstance(self.layout.given, PartsLayout) else self.methods.noise_type

    @property
    def is_ensemble(self) -> bool:
        return self.law is None and self.x0.ndim > self.layout.axes

    @property
    def averaged(self) -> bool:
        """Whether the statistic is a long-time average."""
        return math.isinf(self.T)

    @property
    def stepped(self) -> slice:
        """Which of the drift, the noise and the observable are evaluated at every step."""
        return slice(2 + self.averaged)
