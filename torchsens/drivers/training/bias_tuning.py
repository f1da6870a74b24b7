"""Turn the dials of a new plan of `expectation` until its biases are measured to be small.

That call states no error, so this is where its step, its window and its bump are answered for.
"""

from dataclasses import replace

import torch

from torchsens.drivers.finite_time.planned_study import Planned
from torchsens.errors import DivergenceError
from torchsens.model import Wrt
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted
from torchsens.sampling.refinement import refine
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.step_bias import Change
from torchsens.sampling.summary import debiased, soft_threshold
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.plan import Plan
from torchsens.warmup.tuning import PROBES

_RTOL = 0.025  # of the largest effect, for the biases and for the noise of their measurement
_PATHS, _LONG_PATHS = 1024, 256
_SECONDS = 0.5  # from counts of operations. Past that, a bias that is still unseen is left.
_MANY = 16  # entries, past which a few mixtures of them stand in
_WIDENINGS = 4
_FEWEST_EVENTS, _HEAVIEST_WEIGHT = 0.5, 1000  # in a call; and a kurtosis that is no rare event's


def with_small_biases(call: Call, plan: Plan) -> Plan:
    """With a complaint, if some bias stays too large."""
    rehearsal = _Rehearsal(call, plan)
    problem, wrt = plan.simulation.problem, rehearsal.wrt
    tolerance = Tolerance(relative=_RTOL).about(problem, wrt)
    rehearsal.draw()
    refine(rehearsal, tolerance.settled(problem), lambda _: rehearsal.is_worth_more())
    return rehearsal.plan()


def _measured_by(call: Call, plan: Plan) -> Wrt:
    wrt = call.followed
    if plan.rungs or wrt.size <= _MANY or plan.simulation.problem.found.reverse_only:
        return wrt
    return replace(wrt.without_start(), probes=PROBES)


class _Rehearsal(Planned):
    def __init__(self, call: Call, plan: Plan) -> None:
        self._plan, self.complaint = plan, ""
        simulation, wrt = plan.simulation, _measured_by(call, plan)
        estimator, readout = simulation.estimator, simulation.readout
        self.has_window = bool(readout.averages and estimator and estimator.weighted)
        if self.has_window:
            simulation = _beside_its_double(simulation)
        paths = simulation.problem.pilot_paths(_LONG_PATHS if readout.averages else _PATHS)
        super().__init__(call, replace(plan, simulation=simulation), wrt, paths)
        self.ensemble = self.ensemble._replace(is_sample=False)
        if self.has_window:
            self.approximations.append(_Window(self))

    @property
    def row(self) -> int:
        return 0

    def is_worth_more(self) -> bool:
        """More paths only look for a bias, while a turn of a dial removes one that was found."""
        dial = self.budget().best_move().dial
        return self.run.work < _SECONDS * (1 if dial in (None, self.rare_events) else 16)

    def is_dominated(self) -> bool:
        return False  # the tails of its own paths are each call's to watch

    def recover(self, failure: Exception) -> bool:
        if isinstance(failure, DivergenceError):
            raise failure
        self.complaint = str(failure)
        return False

    def plan(self) -> Plan:
        plan, ladder = self._plan, self.ladder
        simulation = ladder.at(ladder.depth) if ladder else self.simulation
        if self.has_window:
            block = simulation.readout.legs[0].duration
            simulation = replace(simulation, readout=_with_block(plan.simulation, block))
        return replace(plan, simulation=simulation, complaint=self.complaint or self._of_biases())

    def _of_biases(self) -> str:
        budget, paths = self.budget(), self._plan.paths
        rare = self.tally.kurtosis[0] > max(_HEAVIEST_WEIGHT, paths / _FEWEST_EVENTS)
        rare &= budget.sampled.noise > self.tol
        if self.wrt.directions and (rare.any() or self._exceeds(budget.biases[self.rare_events])):
            return (
                f"the result rests on an event that is too rare for {paths:,} paths, so most calls "
                "will miss it; use more paths, or leave out any estimator"
            )
        if any(map(self._exceeds, budget.biases.values())) and self.wrt.directions:
            return "a bias of over 3% would take too long to remove; the other calls count it"
        return ""

    def _exceeds(self, bias: Bias) -> bool:
        return bool((bias.sure > self.tol)[:, 1:].any())


def _with_block(simulation: Simulation, block: float) -> WindowedAverage:
    readout = simulation.readout
    assert isinstance(readout, WindowedAverage)
    return WindowedAverage(block, readout.lead, readout.kept, readout.windows)


def _beside_its_double(simulation: Simulation) -> Simulation:
    """Row 0 has the plan's window, row 1 has twice that, and row 2 is their difference."""
    readout = simulation.readout
    assert isinstance(readout, WindowedAverage)
    (window,) = readout.windows
    both = WindowedAverage(readout.block, 2 * window, readout.kept, [window, 2 * window])
    return replace(simulation, readout=both)


class _Window(Approximation):
    """Correlations decay, so twice the window is taken to leave a quarter of the bias."""

    def __init__(self, study: _Rehearsal) -> None:
        self.study, self.widenings = study, 0

    def bias(self) -> Bias:
        change = Change(self.study.tally.mean[2], self.study.tally.stderr[2])
        likely = debiased(soft_threshold(*change), change.noise)
        return Bias(*torch.stack([likely, change.sure]) * self.gain / (self.gain - 1))

    def tighten(self) -> None:
        simulation = self.study.simulation
        if self.widenings >= _WIDENINGS:
            raise Exhausted("the gradient shows no plateau; `stationary` can say more")
        self.widenings += 1
        block = 2 * simulation.readout.legs[0].duration
        self.study.simulation = replace(simulation, readout=_with_block(simulation, block))
        self.study.draw()
