"""A long-time average at one noise level: settle, race the estimators, and report."""

import functools
from collections.abc import Callable
from dataclasses import replace

import torch

from torchsens.driving.applicability import Method
from torchsens.driving.bump_ladder import chooses_bumps
from torchsens.driving.call import Call
from torchsens.driving.settings import of_winner, without_spring
from torchsens.driving.summary import Summary, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.long_time.averaging import Averaging
from torchsens.long_time.differenced import Differenced
from torchsens.long_time.race import Entrant, Race
from torchsens.long_time.refinement import Refinement
from torchsens.long_time.windowed import windowed
from torchsens.planning import tuning
from torchsens.planning.discovery import first_stepper, from_pool, is_stable, surveyed
from torchsens.planning.springs import may_slip, pilot_seconds, probes_for, slipping, with_spring
from torchsens.problem.inputs import NOTHING
from torchsens.problem.problem import Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Exponential

_DEAR = 4.0  # seconds of pilots, past which the spring waits until differences have had a turn


class LongRun:
    def __init__(
        self,
        call: Call,
        problem: Problem,
        window: float | None = None,
        burn_in: float | None = None,
    ) -> None:
        self.call, self.window, self.burn_in = call, window, burn_in
        self.wrt, self.problem = call.followed, surveyed(call, problem)
        self.law = self.problem.found.equilibrium
        self.watch: Callable[[], None] = lambda: None
        self.race: Race | None = None
        self._dear = False

    @property
    def trouble(self) -> str:
        return self.race.leader.averaging.trouble if self.race else self.law.trouble

    @property
    def simulation(self) -> Simulation | None:
        """Of the estimator that leads."""
        return self.race.leader.averaging.sampler()[1].simulation if self.race else None

    def _simulation(self, method: Method) -> Simulation:
        simulation = tuning.outline(self.call, self.problem, method, [1.0])
        stepper = self.call.arguments.stepper
        stepper = stepper or tuning.careful(
            self.call, first_stepper(simulation, method, self.window)
        )
        return from_pool(simulation, stepper)

    def _entered(self, simulation: Simulation) -> Refinement:
        """An estimator with its first samples drawn."""
        if self.burn_in is not None:
            simulation = replace(simulation, burn_in=self.burn_in, pool=None)
        averaging: Averaging
        if chooses_bumps(simulation):
            averaging = Differenced(self.call, simulation, self.wrt, brief=self._dear)
        else:
            averaging = windowed(self.call, simulation, self.wrt, self.window)
        runner = Refinement(averaging, lambda: self._news(runner))
        if self._dear and runner.free and averaging.takes_long_steps:
            runner.double_step(2 if isinstance(simulation.stepper, Exponential) else 1)
        runner.sample(
            self.problem.pilot_paths(128) if self._dear and chooses_bumps(simulation) else None
        )
        return runner

    def _entrants(self, method: Method) -> list[Entrant]:
        """In the order in which they start. Whoever names a window or a mode rules out bumps."""
        call, outline = self.call, self._simulation(method)
        free = call.policy.compares and method.estimator is not None and self.window is None
        paper = functools.cache(lambda: with_spring(call, outline, self.wrt))

        def pathwise() -> Refinement | None:
            plain = self._simulation(method._replace(estimator=Pathwise()))
            return self._entered(plain) if is_stable(call, plain) else None

        def slip() -> Refinement | None:
            simulation = slipping(call, paper(), self.wrt)
            return self._entered(simulation) if simulation else None

        def differences() -> Refinement:
            return self._entered(self._simulation(Method(FiniteDifference(), method.smooth, False)))

        bumps = free and call.policy.differences and not chooses_bumps(outline)
        wait = 0.0
        if bumps or chooses_bumps(outline):  # the value's kernel may settle it, with less tracing
            wait = pilot_seconds(replace(outline, estimator=None), NOTHING)
        if bumps and wait < _DEAR:
            followed = probes_for(call, outline, self.wrt) or self.wrt
            wait = pilot_seconds(outline, followed)
        self._dear, size = wait > _DEAR, self.problem.size
        wait *= 3 * self._dear  # a first round is longer than the pilots
        entrants = [Entrant(lambda: self._entered(paper()), wait)]
        if free and not method.rough:
            entrants.append(Entrant(pathwise, wait))
        if bumps:
            entrants.insert(0 if self._dear else len(entrants), Entrant(differences))
        if may_slip(call, outline):
            entrants.append(Entrant(slip, max(wait, min(size, 200) / 10 * (size > 10))))
        return entrants

    def _news(self, runner: Refinement) -> None:
        if self.race and runner is self.race.leader:
            self.watch()

    def start(self) -> None:
        if self.race or self.trouble:
            return
        rivals = self._entrants(self.call.method_for(self.problem))
        try:
            first = rivals.pop(0).start()
        except DivergenceError:  # a tangent can overflow where the paths do not
            first = None
            while rivals and not first:
                first = rivals.pop(0).start()
            if not first:
                raise
        assert first
        self.race = Race(first, rivals)
        self.watch()

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        self.start()
        return bool(self.race and self.race.run(tol))

    def trusted(self) -> bool:
        where = (
            "" if self.problem.model.level is None else f" at sigma {self.problem.model.level:g}"
        )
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
        if self._dear and self.call.policy.estimator is None:
            details["settings"] = without_spring(details["settings"])
        burn_in = self.law.elapsed if self.burn_in is None else self.burn_in
        details["settings"] |= {"burn_in": burn_in, "memory": self.law.memory}
        backend = leader.averaging.sampler()[1].backend
        return self.call.estimate(self.summary(), leader.fine.paths, backend, **details)
