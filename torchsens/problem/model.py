"""What the user gave."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Any

from torch import Tensor

from torchsens.problem import dialects
from torchsens.problem.layout import Layout
from torchsens.problem.start import Start, read_start
from torchsens.problem.timeline import read_breaks

Observable = Callable[..., Tensor]  # of (x), or of (t, x)


@dataclass(frozen=True, eq=False)
class Model:
    """The arguments of a call that define its statistic. No function of the user's has run yet."""

    sde: Any
    observable: Observable
    start: InitVar[Start]
    rule: Observable | None = None  # of an adaptive step
    _: KW_ONLY
    names: InitVar[Mapping[str, str] | None] = None
    T: float = math.inf
    breaks: Iterable[float] = ()
    period: float | None = None
    level: float | None = None  # its noise, if it is one level of an extrapolation
    owner: object = None  # the module whose names the parameters go by, if not `sde`
    methods: Any = field(init=False)  # of `sde`, by torchsde's usual names
    x0: Tensor = field(init=False)
    layout: Layout = field(init=False)

    def __post_init__(self, start: Start, names: Mapping[str, str] | None) -> None:
        methods = dialects.read_model(self.sde, names)
        if not callable(self.observable):
            raise TypeError(f"observable must be a function of the state, got {self.observable!r}")
        x0, layout = read_start(start, self.sde)
        vars(self).update(methods=methods, x0=x0, layout=layout, breaks=read_breaks(self.breaks))

    @property
    def averaged(self) -> bool:
        return math.isinf(self.T)

    @property
    def stepped(self) -> slice:
        """Of the drift, the noise and the observable, those that every step evaluates."""
        return slice(2 + self.averaged)
