"""Search roughly, plan again where the search ends, and refine there."""

import math
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchsens.checking.check import check, drawn_claim
from torchsens.driving.call import Call
from torchsens.equilibrium.mixing import Haste
from torchsens.errors import DivergenceError, warn
from torchsens.fitting import verdicts
from torchsens.fitting.caution import caution_for
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.data import Data, sections_of
from torchsens.fitting.density import closer_rows
from torchsens.fitting.descent import NOISE, Descent, Log
from torchsens.fitting.misfit import whitening
from torchsens.fitting.phases import phases_of
from torchsens.fitting.scales import is_rescaled
from torchsens.fitting.trials import SHORTEST, Trials, on_rows
from torchsens.fitting.verdicts import Posterior
from torchsens.planning.conditions import Conditions
from torchsens.planning.discovery import surveyed
from torchsens.planning.outline import at_one_step, to_refine
from torchsens.problem import NOTHING, Problem, examine
from torchsens.results.fitted import Fit
from torchsens.sampling.checkpoint import Ledger
from torchsens.sampling.keys import Key
from torchsens.sampling.simulation import OutOfTime, Simulation

_SCATTERED, _RESTARTS = 256, 3  # points that look for other minima, and searches from the best
_BETTER = 0.3  # of the misfit, that another minimum must save
_PLANS, _REFINEMENTS, _HALVINGS, _RESCALINGS = 4, 6, 10, 8
_STEP_BIAS = 2 * NOISE  # of the parameters' deviations
_MOVED = 5  # deviations, past which the weights are those of another model
_CHECK_PATHS = 256
# A fit finds the stationary law twice or more, and a search needs it only roughly.
_TO_SEARCH, _TO_REFINE = Haste(wide=32, steps=2**12), Haste(wide=32)
_GUESSED = 64  # memories that the wait is taken for, where it has not found one


class _NoAverage(ValueError):
    """The paths have no stationary law at some parameters."""


class Calibration:
    def __init__(self, call: Call, data: Data, space: Coordinates) -> None:
        self.call, self.data, self.space = call, data, space
        self.log, self.count = Log(self._watch, [space.start]), Counter[str]()
        self.descent: Descent | None = None
        self.posterior: Posterior | None = None
        self.trusted = False  # until the check
        self.piloted, self.rounds = 0, 0  # path-steps, and Jacobians
        self.settings: dict[str, object] = {"check": "not checked: time ran out"}

    def fit(self) -> Fit:
        rested = False
        try:
            rested = self._work()
        except OutOfTime:
            warn(
                f"stopped at max_seconds={self.call.arguments.max_seconds}; this is the fit so far"
            )
        return self._result(rested)

    def _work(self) -> bool:
        first = self._planned(self.space.start)
        self._search(first, self.space.start)
        assert self.descent
        if explored := self._is_doubtful(self.descent):
            self._explore(first)
        try:
            rested = self._refine()
        except _NoAverage:  # as at a periodic window, in which a search may be caught
            if not (explored := self._explore(first, evicted=True)):
                raise
            rested = self._refine()
        if not (explored or (self.posterior and self.posterior.fits)) and self._explore(first):
            rested = self._refine()
        if not rested:
            warn(
                "the fit has not come to rest: its steps kept failing, as they do at a bifurcation "
                "or on the edge of the model's domain, or the data are too precise to simulate. So "
                "it has no errors"
            )
        self._check()
        return rested

    @staticmethod
    def _is_doubtful(descent: Descent) -> bool:
        """Whether a search has ended with a misfit that calls for looking elsewhere."""
        return descent.misfit_to_come > 1.5 * len(descent.value.mean) + 5

    def _pilots(self, haste: Haste = _TO_REFINE) -> Call:
        """Each plan has a ledger of its own, and a resumed fit makes it again."""
        run = self.call.run
        own = self.call.new_run(
            run.team, Ledger({}, run.ledger.seed), None, run.deadline, run.cutoff
        )
        return self.call.under(replace(self.call.policy, haste=haste), own)

    def _problem_at(self, u: Tensor) -> Problem:
        """The door reads the model's own tensors, so they are lent other values for that time."""
        problem, wrt = self.call.problem, self.call.wrt
        if u is self.space.start:
            return problem
        theta = wrt.put(problem.theta, wrt.split(self.space.values(u).to(problem.zero)))
        with problem.found.capture.lending(theta, wrt.places):
            return examine(problem.model)

    def _planned(self, u: Tensor, *, searching: bool = True) -> Trials:
        """A search may pass through parameters at which the paths do not mix."""
        call = self._pilots(_TO_SEARCH if searching else _TO_REFINE)
        problem = surveyed(call, self._problem_at(u))
        law = problem.found.equilibrium
        if searching and law.trouble and law.pool.numel() and math.isinf(law.memory):
            guess = problem.timeline.whole(law.elapsed / _GUESSED)
            problem = problem.knowing(equilibrium=law._replace(trouble="", memory=guess))
        if trouble := problem.found.equilibrium.trouble:
            where = "start" if u is self.space.start else "fit"
            raise _NoAverage(f"no long-time average at the parameters of the {where}: {trouble}")
        method = call.method_for(problem)
        if problem.model.averaged:
            simulation = to_refine(call, problem, method, None)
            simulation = on_rows(simulation, self.data, free=self._is_free)
        else:
            simulation = at_one_step(call, problem, method, [problem.model.T])
            simulation = replace(simulation, coarsest=2 * simulation.stepper.step * self._is_free)
        self.piloted += call.run.steps
        simulation = replace(simulation, estimator=None, meter=self.call.run.meter)
        return Trials(self.call, simulation, self.data, self.count)

    @property
    def _is_free(self) -> bool:
        """Whether the step is ours to answer for."""
        return self.call.arguments.stepper is None

    def _search(self, trials: Trials, u: Tensor) -> Descent:
        descent = Descent(trials, self.space, self.log, u)
        self.descent = self.descent or descent
        for _ in range(_PLANS):  # the first plan's step may not suit where the search has gone
            if self._descend(descent) or not self._has_left(descent):
                break
            descent.restart(self._planned(descent.u), exact=False)
            descent.radius = max(descent.radius, 0.1)
        return descent

    def _descend(self, descent: Descent) -> bool:
        rested = descent.run()
        for _ in range(_RESCALINGS):
            if not is_rescaled(descent, poor=self._is_doubtful(descent)):
                break
            rested = descent.run()
        return rested

    def _has_left(self, descent: Descent) -> bool:
        own = Conditions(descent.trials.simulation)
        return own.are_left_by(self._problem_at(descent.u))

    def _explore(self, trials: Trials, *, evicted: bool = False) -> bool:
        """Search again from the best of many points. Returns whether a better minimum turned up.

        Any that fits is better than one that the fit has been `evicted` from.
        """
        best, space = self.descent, self.space
        assert best
        weights = whitening(best.trials, best.value, full=False)

        def score(u: Tensor, mean: Tensor) -> float:
            misfit = (weights @ (self.data.value - mean)).square().sum() + 2 * space.penalty(u)
            return float(misfit.nan_to_num(math.inf, math.inf))

        points = space.scattered(_SCATTERED, self.call.run.ledger.seed)
        points = points[points.isfinite().all(1)]
        effort = len(points) * (2 * SHORTEST if trials.simulation.memory else 32)
        raw = trials.run(space.values(points)[None], trials.simulation.pool, effort, ends=False).raw
        scores = list(map(score, points, trials.then(raw[0])))
        for place in sorted(range(len(points)), key=scores.__getitem__)[:_RESTARTS]:
            self.log.path.append(points[place])
            with suppress(DivergenceError, ValueError):  # the point is of our own choosing
                other = self._search(self._planned(points[place]), points[place])
                gain = score(best.u, best.value.mean) - score(other.u, other.value.mean)
                needed = _BETTER * (weights @ (self.data.value - best.value.mean)).square().sum()
                is_better = not self._is_doubtful(other) if evicted else gain > needed
                best = other if is_better else best
            if not self._is_doubtful(best) and best is not self.descent:
                break
        self.log.path.append(best.u)
        self.settings["searches"] = "also from other points"
        found, self.descent = best is not self.descent, best
        return found

    def _refine(self) -> bool:
        descent, self.posterior = self.descent, None
        assert descent
        trials, rested, apart = descent.trials, False, 0.0
        for _ in range(_REFINEMENTS):
            if trials.problem.model.averaged or self._has_left(descent):
                trials = self._planned(descent.u, searching=False)
                trials = trials.with_rows(apart, free=self._is_free) if apart else trials
            began, descent.radius = descent.u, max(descent.radius, 0.1)
            descent.restart(trials, exact=True)
            if not (rested := self._descend(descent)):
                break
            assert descent.linear
            moved = descent.linear.deviations(descent.linear.axes.inverse() @ (descent.u - began))
            stale = self.data.duration and (moved > _MOVED or not descent.is_well_weighted())
            before, descent.caution = descent.caution, caution_for(descent)
            if (denser := closer_rows(descent, free=self._is_free)) is not trials:
                apart = denser.apart
            stale = stale or descent.caution < before or denser is not trials
            if not (stale or (moved > _MOVED and self._has_left(descent))):
                break
        for _ in range(_HALVINGS if rested else 0):
            bias, small = self._step_bias(descent)
            # For rough statistics, another step has other roughness, and no less.
            if small or (descent.rough and bias is not None):
                phases = phases_of(descent, self.call.run.stream(Key("trial")))
                self.posterior = verdicts.posterior(descent, bias, phases)
                return True
            descent.restart(descent.trials.at_step(0.5), exact=True)
            if not descent.run():
                break
        return False

    def _step_bias(self, descent: Descent) -> tuple[Tensor | None, bool]:
        """As a covariance of the answer, and whether it is small both there and in the misfit.

        It is None if paths fail at twice the step.
        """
        linear, simulation = descent.linear, descent.trials.simulation
        assert linear
        if not self._is_free:
            return torch.zeros_like(linear.inverse), True
        if (coarse := descent.at_step(2)) is None:
            return None, False
        weights = descent.weights.T / (2**simulation.order - 1)
        change = (coarse.mean - descent.value.mean)[None] @ weights
        noise = torch.cat([coarse.noise, descent.value.noise]) @ weights
        shift, moves = (linear.moved_by(own / descent.temper**0.5) for own in (change, noise))
        size, chance = linear.share(shift.T @ shift), linear.share(moves.T @ moves)
        bias = shift.T @ shift * (1 - (2 * chance / size) ** 2 if size > 2 * chance else 0)
        luck = noise.norm() + 2 * torch.linalg.matrix_norm(noise, 2)
        felt = change.norm() - luck > max(2 * _STEP_BIAS, descent.misfit**0.5 / 8)
        return bias, linear.share(bias) <= _STEP_BIAS and not felt

    def _check(self) -> None:
        """The statistics of the last plan, against a plain run."""
        assert self.descent
        simulation = self.descent.trials.simulation
        if caveat := simulation.problem.found.equilibrium.caveat:
            warn(caveat)
        self.trusted = not caveat
        if not self.call.arguments.check:
            self.settings["check"] = "not checked: check=False"
            return
        call = self._pilots()
        call.followed = NOTHING
        if simulation.memory:
            own = at_one_step(call, simulation.problem, call.method, [])
            simulation = replace(simulation, readout=own.readout)
        paths = simulation.problem.pilot_paths(_CHECK_PATHS * (1 if simulation.memory else 8))
        outcome = check(call, simulation, None, partial(drawn_claim, paths=paths, mode="auto"))
        self.settings |= outcome.settings
        if outcome.warning:
            warn(outcome.warning)
            self.trusted = False

    def _watch(self, descent: Descent) -> None:
        self.rounds += 1
        numbers = dict(zip(self.space.labels, self.space.values(descent.u).tolist()))
        done = 0.2 + 0.8 * min(1.0, NOISE / max(descent.noise, 1e-9)) ** 2 if descent.exact else 0.1
        self.call.reporter.round(done, self.rounds, descent.misfit, self.log.rejected, numbers)

    def _result(self, rested: bool) -> Fit:
        call, space, descent = self.call, self.space, self.descent
        found = self.posterior if rested else None
        found = found or verdicts.unknown(space, descent, self.data)
        verdicts.announce(found, space)
        wrt, zero, settings = call.wrt, call.problem.zero, {"call": "calibrate"} | self.settings
        if descent:
            simulation: Simulation = descent.trials.simulation
            settings |= {"statistics": "smoothed over the bumps"} if descent.rough else {}
            settings |= {"stepper": repr(simulation.stepper), "backend": descent.trials.backend}
        settings |= {"rounds": self.rounds, "seed": call.run.ledger.seed}
        values, errors = (wrt.named(own.to(zero)) for own in (found.values, found.errors))
        fit = Fit(
            *(values, errors, found.covariance, found.misfit, found.freedom, found.p_value),
            converged=rested and found.fits and self.trusted and not found.uneven,
            steps=self.piloted + call.run.steps,
            seconds=time.monotonic() - call.began,
            rejected=self.log.rejected,
            warnings=list(call.warnings),
            settings=settings,
            path=space.values(torch.stack([*self.log.path, found.u])),
            sections=sections_of(call.problem),
            curves={"data": found.data, "model": found.model},
            tensors={
                n: call.problem.found.capture.sources[p] for n, p in zip(wrt.names, wrt.places)
            },
        )
        call.reporter.figure(fit.plot, self.rounds)
        return fit
