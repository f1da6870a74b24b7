"""A long-time average at one noise level: settle, race the estimators, and report."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.drivers.long_time.averaging import Averaging
from torchsens.drivers.long_time.differenced import Differenced
from torchsens.drivers.long_time.expensive_differences import ExpensiveDifferences
from torchsens.drivers.long_time.race import Race
from torchsens.drivers.long_time.windowed import windowed
from torchsens.errors import DivergenceError, warn
from torchsens.model import Equilibrium, Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.call.call import Answer, Call
from torchsens.sampling.refinement import refine
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.summary import Summary, worst
from torchsens.sampling.tallies.heavy_tails import is_trustworthy
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.bumps.ladder import chooses_bumps
from torchsens.warmup.discovery import with_equilibrium, with_response
from torchsens.warmup.pilot_budget import PilotBudget
from torchsens.warmup.planner import Candidate, candidates

_RESPONSE_UNMEASURED = (
    "time ran out before the pilot for the response, so the errors leave out any response that is "
    "far slower than the model's correlations; allow more time"
)


class LongRun:
    def __init__(
        self,
        call: Call,
        problem: Problem,
        window: float | None,
        burn_in: float | None,
        tolerance: Tolerance,
    ) -> None:
        """`tolerance` sizes the first round. Another may be asked for in the end."""
        self.call, self.window, self.burn_in = call, window, burn_in
        self.watch: Callable[[], None] = lambda: None
        self.race: Race | None = None
        self.problem, self.budget = with_equilibrium(call, problem), PilotBudget()
        self.tolerance = tolerance.settled(self.problem)
        self._preview()
        try:
            self.problem, self.race = with_response(call, self.problem), None
        except OutOfTime:
            if not self.race:
                raise
            warn(_RESPONSE_UNMEASURED)

    def _preview(self) -> None:
        """Under a deadline, get an estimate before the pilot for the response time runs.

        If that pilot leaves the memory as it is, the race finds these samples again in the ledger.
        """
        if self.law.expensive and not self.trouble and self.call.run.deadline is not None:
            waiting, self.budget = candidates(self.call, self.problem, self.window)
            with suppress(DivergenceError):  # the race has rivals to turn to
                self.race = Race(waiting[:1], self._new_runner) if waiting[0].differences else None

    @property
    def law(self) -> Equilibrium:
        return self.problem.found.equilibrium

    @property
    def trouble(self) -> str:
        """Why there is no error bar, or "" if there is one."""
        return self.race.leader.trouble if self.race else self.law.trouble

    @property
    def simulation(self) -> Simulation | None:
        """That of the estimator that leads the race."""
        return self.race.leader.sampler()[1].simulation if self.race else None

    def _new_runner(self, candidate: Candidate) -> Averaging | None:
        """The candidate's study with its first round drawn, or None if it does not suit."""
        if (plan := candidate.plan()) is None:
            return None
        simulation = plan.simulation
        if self.burn_in is not None:
            simulation = replace(simulation, burn_in=self.burn_in, pool=None)
        averaging: Averaging
        if chooses_bumps(simulation) and self.law.expensive:
            averaging = ExpensiveDifferences(self.call, simulation, self.tolerance)
        elif chooses_bumps(simulation):
            averaging = Differenced(self.call, simulation, brief=not self.budget.affords_pilots)
        else:
            averaging = windowed(self.call, simulation, self.window)
        averaging.watch = lambda: self._on_progress(averaging)
        averaging.begin()
        return averaging

    def _on_progress(self, runner: Averaging) -> None:
        if self.race and runner is self.race.leader:
            self.watch()

    def start(self) -> None:
        if self.race or self.trouble:
            return
        waiting, self.budget = candidates(self.call, self.problem, self.window)
        self.race = Race(waiting, self._new_runner)
        self.watch()

    def refine(self, tolerance: Tolerance) -> bool:
        """Sample toward `tolerance`, and say whether the error has come within it."""
        self.start()
        return bool(self.race and refine(self.race, tolerance, self.call.worth_waiting))

    def answer(self) -> Answer:
        converged = self.refine(self.tolerance) & self.trusted()
        return Answer(self.estimate(), converged, self.simulation, self.summary())

    def trusted(self) -> bool:
        """Whether the error bar can be believed. If not, it warns why."""
        level = self.problem.model.level
        where = "" if level is None else f" at sigma {level:g}"
        if self.trouble or not self.race:
            warn(f"no trustworthy long-time average{where}: {self.trouble}")
            return False
        if caveat := self.law.caveat:
            warn(caveat)
        leader = self.race.leader
        given = leader.tally, leader.row, leader.simulation, leader.summary()
        sound = is_trustworthy(self.call, *given, where=where)
        return sound & self.race.agree() & (not caveat)

    def price(self, tol: Tensor) -> float:
        """Path-steps × error², for sharing effort among runs."""
        steps = self.race.leader.tally.steps if self.race else 0
        return steps and worst(self.summary().noise / tol) ** 2 * steps

    def summary(self) -> Summary:
        if self.race:
            return self.race.leader.summary()
        unknown = Summary.unknown(self.problem.found.stated.numel(), 1 + self.call.entries)
        if value := self.law.value if self.problem.found.reduction else self.law.centre:
            unknown.mean[:, 0] = torch.tensor(value, device="cpu")
        return unknown

    def estimate(self) -> Estimate:
        if not self.race:
            return self.call.estimate(self.summary(), 0, "none")
        leader = self.race.leader
        details = leader.details()
        burn_in = self.law.elapsed if self.burn_in is None else self.burn_in
        details["settings"] |= {"burn_in": burn_in, "memory": self.law.memory}
        backend = leader.sampler()[1].backend
        return self.call.estimate(self.summary(), leader.tally.paths, backend, **details)
