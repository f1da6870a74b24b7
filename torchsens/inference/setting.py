"""The model's side of a fit, which `calibrate` and a fit's predictions both set up."""

import copy
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from torchsens.inference.parameters.unknowns import Placement, Unknown, read_unknowns
from torchsens.inference.records.record import Record
from torchsens.inference.simulation.instrument import examine_without_statistics
from torchsens.inference.summaries.data import is_same_start
from torchsens.model import Model, Names, Problem
from torchsens.model.time.timeline import read_breaks
from torchsens.sampling.call.call import Call
from torchsens.sde import Map


class Setting(NamedTuple):
    """As the user gave it."""

    sde: Any
    observable: Any
    x0: Any
    wrt: Names
    period: float | None
    breaks: Any
    names: Any

    @staticmethod
    def of(
        sde: Any, observable: Any, x0: Any, wrt: Names, period: Any, breaks: Any, names: Any
    ) -> "Setting":
        """With lists in place of anything that can be gone through only once."""
        if isinstance(wrt, Iterable) and not isinstance(wrt, Tensor):
            wrt = [wrt] if isinstance(wrt, str) else list(wrt)
        return Setting(sde, observable, x0, wrt, period, read_breaks(breaks), names)

    def examined(
        self, call: Call, T: float, records: list[Record]
    ) -> tuple[Problem, list[Unknown], Placement]:
        period = self.period if math.isinf(T) else None
        given: dict[str, Any] = {"names": self.names, "breaks": self.breaks, "period": period}
        model = Model(self.sde, self.observable, self.x0, call.arguments.rule, T=T, **given)
        problem = examine_without_statistics(model)
        unknowns = read_unknowns(self.wrt, problem)
        conditions = {name: None for record in records for name in record.given}
        return problem, unknowns, Placement(problem, unknowns, conditions)

    @property
    def fits_start(self) -> bool:
        names = self.wrt if isinstance(self.wrt, list) else []
        return any(str(name).partition("[")[0].partition(".")[0] == "x0" for name in names)

    def started(self, record: Record) -> Record:
        """If x0 is fitted, a record with none of its own starts there."""
        if not self.fits_start or not (record.x0 is None or is_same_start(record.x0, self.x0)):
            return record
        record = copy.copy(record)
        record.x0 = self.x0
        return record

    def horizon(self, records: list[Record]) -> float:
        if any(record.x0 is None for record in records):
            return math.inf
        last = max(float(record.times[-1]) for record in records)
        return last or (self.sde.dt if isinstance(self.sde, Map) else 1.0)
