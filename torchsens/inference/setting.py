"""The model's side of a fit, which both `calibrate` and `Fit.predict` set up."""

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
    """The model and its options, as the user gave them."""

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
        """Turn iterators into lists, so that a prediction can read them again."""
        if isinstance(wrt, Iterable) and not isinstance(wrt, Tensor):
            wrt = [wrt] if isinstance(wrt, str) else list(wrt)
        return Setting(sde, observable, x0, wrt, period, read_breaks(breaks), names)

    def examined(
        self, call: Call, T: float, records: list[Record]
    ) -> tuple[Problem, list[Unknown], Placement]:
        """Examine the model up to time `T`, and locate what is fitted and what records give."""
        period = self.period if math.isinf(T) else None
        options: dict[str, Any] = {"names": self.names, "breaks": self.breaks, "period": period}
        model = Model(self.sde, self.observable, self.x0, call.arguments.rule, T=T, **options)
        problem = examine_without_statistics(model)
        unknowns = read_unknowns(self.wrt, problem)
        conditions = {name: None for record in records for name in record.given}
        return problem, unknowns, Placement(problem, unknowns, conditions)

    @property
    def fits_start(self) -> bool:
        names = self.wrt if isinstance(self.wrt, list) else []
        return any(str(name).partition("[")[0].partition(".")[0] == "x0" for name in names)

    def started(self, record: Record) -> Record:
        """The record, with the call's x0 as its start if that is fitted and it has no other."""
        if not self.fits_start or not (record.x0 is None or is_same_start(record.x0, self.x0)):
            return record
        record = copy.copy(record)
        record.x0 = self.x0
        return record

    def horizon(self, records: list[Record]) -> float:
        """The last time of any record, or infinity if one of them is of a long run."""
        if any(record.x0 is None for record in records):
            return math.inf
        last = max(float(record.times[-1]) for record in records)
        return last or (self.sde.dt if isinstance(self.sde, Map) else 1.0)
