"""A long-time average at one noise level: settle, race the estimators, and report."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchsens.driving import tuning
from torchsens.driving.applicability import Method
from torchsens.driving.bumps import chooses_bumps
from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.long_time.averaging import Averaging
from torchsens.long_time.differenced import Differenced
from torchsens.long_time.equilibrium import first_stepper, from_pool, is_tame, settle
from torchsens.long_time.race import Entrant, Race
from torchsens.long_time.refinement import Refinement
from torchsens.long_time.springs import with_spring
from torchsens.long_time.windowed import Windowed
from torchsens.problem.problem import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.simulation import Simulation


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
        self.wrt = call.wrt.without_start()  # the stationary law has forgotten x0
        self.mixing = settle(call, problem, method)
        self.watch: Callable[[], None] = lambda: None
        self.race: Race | None = None

    @property
    def trouble(self) -> str:
        return self.race.leader.averaging.trouble if self.race else self.mixing["trouble"]

    def _simulation(self, method: Method) -> Simulation:
        simulation = tuning.outline(self.call, self.problem, method, [1.0])
        stepper = self.call.arguments.stepper
        stepper = stepper or first_stepper(simulation, method, self.mixing, self.window)
        return from_pool(simulation, self.mixing, stepper)

    def _entered(self, method: Method) -> Refinement:
        """An estimator, tuned and with its first samples drawn."""
        call, wrt, mixing = self.call, self.wrt, self.mixing
        simulation = with_spring(call, self._simulation(method), wrt, mixing)
        if self.burn_in is not None:
            simulation = replace(simulation, burn_in=self.burn_in, pool=None)
        averaging: Averaging
        if chooses_bumps(simulation):
            averaging = Differenced(call, simulation, wrt, mixing)
        else:
            averaging = Windowed(call, simulation, wrt, mixing["memory"], self.window)
        runner = Refinement(averaging, lambda: self._news(runner))
        runner.sample()
        return runner

    def _news(self, runner: Refinement) -> None:
        if self.race and runner is self.race.leader:
            self.watch()

    def start(self) -> None:
        """A window or a mode is the spring's, so whoever names one has chosen."""
        if self.race or self.trouble:
            return
        call, method = self.call, self.call.method(self.problem, self.wrt, averaged=True)
        rivals: list[Entrant] = []
        if call.chooses_estimator and method.estimator and self.window is None:

            def pathwise() -> Refinement | None:
                plain = method._replace(estimator=Pathwise())
                tame = is_tame(call, self._simulation(plain), self.mixing)
                return self._entered(plain) if tame else None

            differences = Method(FiniteDifference(), method.smooth, False)
            rivals += [pathwise] * (method.smooth and not method.rough)
            if call.may_difference and method.estimator != differences.estimator:
                rivals.append(lambda: self._entered(differences))
        try:
            first = self._entered(method)
        except DivergenceError:  # a tangent can overflow where the paths do not
            if not rivals or (rescue := rivals.pop()()) is None:
                raise
            first = rescue
        self.race = Race(first, rivals)
        self.watch()

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        self.start()
        return bool(self.race and self.race.run(tol))

    def trusted(self) -> bool:
        where = "" if self.problem.level is None else f" at sigma {self.problem.level:g}"
        if self.trouble or not self.race:
            warn(f"no trustworthy long-time average{where}: {self.trouble}")
            return False
        if caveat := self.mixing.get("caveat"):
            warn(caveat)
        leader = self.race.leader
        tally, row, simulation = leader.fine, leader.verdict().row, leader.averaging.simulation
        sound = is_trustworthy(self.call, tally, row, simulation, where=where)
        return sound & self.race.agree() & (not caveat)

    def price(self) -> float:
        """Path-steps × error², for sharing effort among runs."""
        return worst(self.summary().noise) ** 2 * self.race.leader.fine.steps if self.race else 0.0

    def summary(self) -> Summary:
        if self.race:
            return self.race.leader.summary()
        unknown = Summary.unknown(self.problem.observed.numel(), 1 + self.call.entries)
        if self.mixing["centre"]:
            unknown.mean[:, 0] = torch.tensor(self.mixing["centre"], device="cpu")
        return unknown

    def estimate(self) -> Estimate:
        if not self.race:
            return self.call.estimate(self.summary(), 0, "none")
        # The leader's own fields, over those of its rivals: a default call always has a window.
        leader, details = self.race.leader, dict[str, Any](settings={})
        for runner in (*reversed(self.race.runners), leader):
            own = runner.averaging.details(runner.fine, runner.verdict())
            if runner is not self.race.runners[0]:
                own["settings"].pop("spring", None)
            details |= own | {"settings": details["settings"] | own["settings"]}
        burn_in = self.mixing["elapsed"] if self.burn_in is None else self.burn_in
        details["settings"] |= {"burn_in": burn_in, "memory": self.mixing["memory"]}
        backend = leader.averaging.sampler()[1].backend
        return self.call.estimate(self.summary(), leader.fine.paths, backend, **details)
