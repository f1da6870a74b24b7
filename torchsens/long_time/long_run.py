"""A long-time average at one noise level: settle, pick an estimator, refine, and report."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchsens.driving import tuning
from torchsens.driving.applicability import Method, resolve
from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import warn
from torchsens.long_time.equilibrium import TIMED, first_stepper, from_pool, settle
from torchsens.long_time.refinement import Refinement
from torchsens.long_time.springs import with_spring
from torchsens.long_time.windowed import Windowed
from torchsens.problem.problem import Problem
from torchsens.results.estimate import Estimate


class LongRun:
    def __init__(
        self,
        call: Call,
        problem: Problem,
        method: Method,
        window: float | None = None,
        burn_in: float | None = None,
    ) -> None:
        self.call, self.problem, self.window, self.burn_in = call, problem, window, burn_in
        self.mixing = None if problem.timed else settle(call, problem, method)
        self.watch: Callable[[], None] = lambda: None
        self.chosen: Refinement | None = None

    @property
    def trouble(self) -> str:
        if self.mixing is None:
            return TIMED
        return self.chosen.averaging.trouble if self.chosen else self.mixing["trouble"]

    def start(self) -> None:
        """Tune the estimator, and draw its first samples."""
        call, problem, mixing, given = self.call, self.problem, self.mixing, self.call.arguments
        if self.chosen or self.trouble or not mixing:
            return
        wrt = call.wrt.without_start()  # the stationary law has forgotten x0
        method = resolve(problem, wrt, given.estimator, given.stepper, averaged=True)
        simulation = tuning.outline(call, problem, method, [1.0])
        stepper = given.stepper or first_stepper(simulation, method, mixing, self.window)
        simulation = with_spring(call, from_pool(simulation, mixing, stepper), wrt, mixing)
        if self.burn_in is not None:
            simulation = replace(simulation, burn_in=self.burn_in, pool=None)
        averaging = Windowed(call, simulation, wrt, mixing["memory"], self.window)
        self.chosen = Refinement(averaging, lambda: self.watch())
        self.chosen.sample()

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        self.start()
        return bool(self.chosen and self.chosen.refine(tol))

    def trusted(self) -> bool:
        level, chosen = self.problem.level, self.chosen
        where = "" if level is None else f" at sigma {level:g}"
        if self.trouble or not chosen:
            warn(f"no long-time average{where}: {self.trouble}")
            return False
        simulation = chosen.averaging.simulation
        return is_trustworthy(self.call, chosen.fine, chosen.verdict().row, simulation, where=where)

    def price(self) -> float:
        """Path-steps × error², for sharing effort among runs."""
        return worst(self.summary().noise) ** 2 * self.chosen.fine.steps if self.chosen else 0.0

    def summary(self) -> Summary:
        if self.chosen:
            return self.chosen.summary()
        unknown = Summary.unknown(self.problem.observed.numel(), 1 + self.call.entries)
        if self.mixing:
            unknown.mean[:, 0] = torch.tensor(self.mixing["centre"])
        return unknown

    def estimate(self) -> Estimate:
        chosen, mixing = self.chosen, self.mixing
        if not chosen or not mixing:
            return self.call.estimate(self.summary(), 0, "none")
        details = chosen.averaging.details(chosen.fine, chosen.verdict())
        burn_in = mixing["elapsed"] if self.burn_in is None else self.burn_in
        details["settings"] |= {"burn_in": burn_in, "memory": mixing["memory"]}
        backend = chosen.averaging.sampler()[1].backend
        return self.call.estimate(self.summary(), chosen.fine.paths, backend, **details)
