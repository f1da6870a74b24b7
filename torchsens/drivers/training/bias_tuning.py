"""Tighten the step, window and bump of a new plan of `expectation` until their biases are small.

That call reports no error, so those biases are measured here, once for each plan.
"""

from dataclasses import replace

import torch

from torchsens.drivers.finite_time.planned_study import PlanStudy
from torchsens.errors import DivergenceError
from torchsens.estimators import FiniteDifference
from torchsens.model import Wrt
from torchsens.programs.readouts import AtTimes, WindowedAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.error_budget import Approximation, Bias, ErrorBudget, Exhausted
from torchsens.sampling.refinement import refine
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.step_bias import Change
from torchsens.sampling.summary import likely_size
from torchsens.sampling.tallies.significance import LIKELY, significant
from torchsens.sampling.tolerance import Tolerance
from torchsens.warmup.bumps.ladder import Rungs
from torchsens.warmup.plan import Plan
from torchsens.warmup.tuning import PROBES

# Of the largest effect, for the biases and the noise of their measurement. Users are promised 3%.
RTOL = 0.025
_PATHS, _LONG_PATHS = 1024, 256
_SECONDS = 0.5  # estimated from counts of operations; after that, no more biases are looked for
_REMOVAL_SECONDS = 8.0  # up to which a bias that was found is still made smaller
_MANY_ENTRIES = 16  # past which a few mixtures stand in for the entries
_MOST_WIDENINGS = 4
_FEWEST_EVENTS = 0.5  # expected in one call, below which an event is too rare
_MOST_KURTOSIS = 1000  # that heavy tails may have without a rare event


def with_small_biases(call: Call, plan: Plan) -> Plan:
    """The plan with its biases made small, or with a complaint if one stays too large."""
    return _BiasStudy(call, plan).tightened()


def with_small_biases_at(call: Call, plan: Plan, time: float) -> Plan:
    """The same at a time before T, as the bias of a transient may be gone by T."""
    simulation = plan.simulation
    early = replace(simulation, readout=AtTimes(simulation.problem, [time]), meter=call.run.meter)
    tight = _EarlyBiasStudy(call, replace(plan, simulation=early)).tightened()
    simulation = replace(tight.simulation, readout=simulation.readout, meter=simulation.meter)
    return replace(tight, simulation=simulation, complaint=plan.complaint or tight.complaint)


def measured_entries(call: Call, simulation: Simulation) -> Wrt:
    """The entries whose biases are measured: all of them, or a few mixtures of many."""
    wrt, by_differences = call.followed, isinstance(simulation.estimator, FiniteDifference)
    if by_differences or wrt.size <= _MANY_ENTRIES or simulation.problem.found.reverse_only:
        return wrt
    return replace(wrt.without_start(), probes=PROBES)


class _BiasStudy(PlanStudy):
    """Samples a plan only to measure its biases."""

    def __init__(self, call: Call, plan: Plan) -> None:
        self._plan, self.complaint = plan, ""
        simulation, wrt = plan.simulation, measured_entries(call, plan.simulation)
        estimator, readout = simulation.estimator, simulation.readout
        self.has_window = bool(readout.averages and estimator and estimator.weighted)
        if self.has_window:
            simulation = _with_double_window(simulation)
        paths = simulation.problem.pilot_paths(_LONG_PATHS if readout.averages else _PATHS)
        super().__init__(call, replace(plan, simulation=simulation), wrt, paths)
        self.ensemble = self.ensemble._replace(is_sample=False)
        if self.has_window:
            self.approximations.append(_WindowBias(self))

    @property
    def row(self) -> int:
        return 0

    def tightened(self) -> Plan:
        problem = self.simulation.problem
        tolerance = Tolerance(relative=RTOL).about(problem, self.wrt).settled(problem)
        self.draw()
        refine(self, tolerance, lambda _: self.is_worth_more())
        return self.plan()

    def aim(self, tolerance: Tolerance) -> "_BiasStudy":
        """Set `tol` by significant slopes only: with few paths, a noisy one may look largest."""
        summary = self.sampled()
        mean = significant(summary.mean, summary.noise, LIKELY, summary.mean.shape[1])
        mean[:, 0] = summary.mean[:, 0]
        self.tol = tolerance.of(replace(summary, mean=mean))
        return self

    def budget(self) -> ErrorBudget:
        """A bias that surely exceeds `tol` comes first, however noisy some other entry is."""
        budget = super().budget()
        too_large = {
            dial: bias._replace(sound=False)
            for dial, bias in budget.biases.items()
            if dial is not self.rare_events and self._exceeds(bias)
        }
        return replace(budget, biases=budget.biases | too_large)

    def is_worth_more(self) -> bool:
        """Whether to go on. Removing a bias that was found gets more time than looking for one."""
        dial = self.budget().best_move().dial
        return self.run.work < (_SECONDS if dial in (None, self.rare_events) else _REMOVAL_SECONDS)

    def is_dominated(self) -> bool:
        return False  # `Average` watches the tails of a call, if it has each path's gradient

    def recover(self, failure: Exception) -> bool:
        if isinstance(failure, DivergenceError):
            raise failure
        self.complaint = str(failure)
        return False

    def plan(self) -> Plan:
        """The plan at the settings that were reached."""
        plan, ladder = self._plan, self.ladder
        simulation = ladder.at(ladder.depth) if ladder else self.simulation
        if self.has_window:
            block = simulation.readout.legs[0].duration
            simulation = replace(simulation, readout=_with_block(plan.simulation, block))
        complaint = self.complaint or self._bias_complaint()
        rungs = Rungs(ladder.largest, ladder.depth) if ladder else None
        return replace(plan, simulation=simulation, rungs=rungs, complaint=complaint)

    def rests_on_rare_event(self, budget: ErrorBudget) -> bool:
        rare = self.tally.kurtosis[0] > max(_MOST_KURTOSIS, self._plan.paths / _FEWEST_EVENTS)
        rare &= budget.sampled.noise > self.tol
        return bool(rare.any()) or self._exceeds(budget.biases[self.rare_events])

    def _bias_complaint(self) -> str:
        budget, paths = self.budget(), self._plan.paths
        if self.wrt.directions and self.rests_on_rare_event(budget):
            return (
                f"the result rests on an event that is too rare for {paths:,} paths, so most calls "
                "will miss it; use more paths, and if you named an estimator, leave it out"
            )
        if any(map(self._exceeds, budget.biases.values())):
            return "a bias of over 3% would take too long to remove; the other calls count it"
        return ""

    def _exceeds(self, bias: Bias) -> bool:
        """Whether the gradient's bias is too large, or the value's if there is no gradient."""
        return bool((bias.sure > self.tol)[:, 1 if self.wrt.directions else 0 :].any())


class _EarlyBiasStudy(_BiasStudy):
    """Most events are rare at first, as at the start of a survival curve, and that is no fault."""

    def double_check(self) -> bool:
        return False

    def rests_on_rare_event(self, budget: ErrorBudget) -> bool:
        return False


def _with_block(simulation: Simulation, block: float) -> WindowedAverage:
    readout = simulation.readout
    assert isinstance(readout, WindowedAverage)
    return WindowedAverage(block, readout.lead, readout.kept, readout.windows)


def _with_double_window(simulation: Simulation) -> Simulation:
    """Row 0 has the plan's window, row 1 has twice that, and row 2 is their difference."""
    readout = simulation.readout
    assert isinstance(readout, WindowedAverage)
    (window,) = readout.windows
    both = WindowedAverage(readout.block, 2 * window, readout.kept, [window, 2 * window])
    return replace(simulation, readout=both)


class _WindowBias(Approximation):
    """Correlations decay, so twice the window is taken to leave a quarter of the bias."""

    def __init__(self, study: _BiasStudy) -> None:
        self.study, self.widenings = study, 0

    def bias(self) -> Bias:
        change = Change(self.study.tally.mean[2], self.study.tally.stderr[2])
        sizes = torch.stack([likely_size(*change), change.sure])
        return Bias(*sizes * self.gain / (self.gain - 1))

    def tighten(self) -> None:
        simulation = self.study.simulation
        if self.widenings >= _MOST_WIDENINGS:
            raise Exhausted("the gradient shows no plateau; `stationary` can say more")
        self.widenings += 1
        block = 2 * simulation.readout.legs[0].duration
        self.study.simulation = replace(simulation, readout=_with_block(simulation, block))
        self.study.draw()
