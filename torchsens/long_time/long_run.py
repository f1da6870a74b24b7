"""A long-time average at one noise level: settle, race the estimators, and report."""

from collections.abc import Callable
from dataclasses import replace

import torch

from torchsens.driving.bump_ladder import chooses_bumps
from torchsens.driving.call import Call
from torchsens.driving.settings import of_winner, without_spring
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import warn
from torchsens.long_time.averaging import Averaging
from torchsens.long_time.differenced import Differenced
from torchsens.long_time.race import Race
from torchsens.long_time.refinement import Refinement
from torchsens.long_time.windowed import windowed
from torchsens.planning.budget import Budget
from torchsens.planning.discovery import surveyed
from torchsens.planning.planner import Candidate, candidates
from torchsens.problem import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.simulation import Simulation


class LongRun:
    def __init__(
        self, call: Call, problem: Problem, window: float | None, burn_in: float | None
    ) -> None:
        self.call, self.window, self.burn_in = call, window, burn_in
        self.problem, self.budget = surveyed(call, problem), Budget()
        self.law = self.problem.found.equilibrium
        self.watch: Callable[[], None] = lambda: None
        self.race: Race | None = None

    @property
    def trouble(self) -> str:
        return self.race.leader.averaging.trouble if self.race else self.law.trouble

    @property
    def simulation(self) -> Simulation | None:
        """Of the estimator that leads."""
        return self.race.leader.averaging.sampler()[1].simulation if self.race else None

    def _entered(self, candidate: Candidate) -> Refinement | None:
        """With its first samples drawn, if it suits the model."""
        if (simulation := candidate.tune()) is None:
            return None
        if self.burn_in is not None:
            simulation = replace(simulation, burn_in=self.burn_in, pool=None)
        averaging: Averaging
        if chooses_bumps(simulation):
            averaging = Differenced(self.call, simulation, self.budget)
        else:
            averaging = windowed(self.call, simulation, self.window)
        runner = Refinement(averaging, lambda: self._news(runner))
        runner.begin()
        return runner

    def _news(self, runner: Refinement) -> None:
        if self.race and runner is self.race.leader:
            self.watch()

    def start(self) -> None:
        if self.race or self.trouble:
            return
        waiting, self.budget = candidates(self.call, self.problem, self.window)
        self.race = Race(waiting, self._entered)
        self.watch()

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        self.start()
        return bool(self.race and self.race.run(tol))

    def trusted(self) -> bool:
        where = f" at sigma {level:g}" if (level := self.problem.model.level) else ""
        if self.trouble or not self.race:
            warn(f"no trustworthy long-time average{where}: {self.trouble}")
            return False
        if caveat := self.law.caveat:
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
        unknown = Summary.unknown(self.problem.found.observed.numel(), 1 + self.call.entries)
        if self.law.centre:
            unknown.mean[:, 0] = torch.tensor(self.law.centre, device="cpu")
        return unknown

    def estimate(self) -> Estimate:
        if not self.race:
            return self.call.estimate(self.summary(), 0, "none")
        leader, first = self.race.leader, self.race.runners[0]
        details = leader.averaging.details(leader.fine, leader.verdict())
        if leader is not first:
            details = of_winner(details, first.averaging.details(first.fine, first.verdict()))
        if not self.budget.affords_pilots and self.call.policy.estimator is None:
            details["settings"] = without_spring(details["settings"])
        burn_in = self.law.elapsed if self.burn_in is None else self.burn_in
        details["settings"] |= {"burn_in": burn_in, "memory": self.law.memory}
        backend = leader.averaging.sampler()[1].backend
        return self.call.estimate(self.summary(), leader.fine.paths, backend, **details)
