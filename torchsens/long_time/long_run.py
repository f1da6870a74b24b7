"""A long-time average at one noise level, refined until its sampling error and biases fit a `tol`.

Each sample is a path of its own, of a fixed length: some blocks to fill the tangent and the
windows, then the blocks that are averaged. More accuracy means more paths, so memory stays flat
and the standard error needs no guess at a correlation time.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.driving import tuning
from torchsens.driving.applicability import Method, resolve
from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, aimed, resolved, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, warn
from torchsens.estimators import FiniteDifference
from torchsens.long_time.mixing import Mixing, mix
from torchsens.long_time.windows import Ladder, Verdict, judge
from torchsens.pilots import spring
from torchsens.pilots.survey import family, tidy
from torchsens.problem.audit import audit
from torchsens.problem.inputs import Wrt
from torchsens.problem.problem import Problem, Visit
from torchsens.programs.readouts import WindowedAverage
from torchsens.results.estimate import Estimate
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import Stepper

TIMED = (
    "the model depends on time, so it has no stationary law; use `sensitivity` with a finite T, "
    "or make the forcing's phase part of the state"
)
_FIRST_ROUND = 512


def mixing_of(call: Call, simulation: Simulation) -> Mixing:
    """Settle an ensemble, and check the model on it."""
    problem = simulation.problem
    mixing: Mixing = call.run.decide(Key.of(problem, "mixing"), lambda key: mix(simulation, key))
    if mixing["pool"] and not problem.visits:
        pool = problem.zero.new_tensor(mixing["pool"][:: max(1, len(mixing["pool"]) // 48)])
        times = (mixing["elapsed"] * factor for factor in (0.037, 0.91, 23.0))
        audit(problem, list(map(Visit, times, pool.chunk(3))))
        if problem.timed:
            return mixing | {"trouble": TIMED}
    if problem.amended:
        return call.run.decide(Key.of(problem, "mixing"), lambda key: mix(simulation, key))
    return mixing


def from_pool(simulation: Simulation, mixing: Mixing, stepper: Stepper) -> Simulation:
    """The simulation for paths that start in the stationary law."""
    centre = mixing["centre"] if simulation.estimator and simulation.estimator.center else 0.0
    pool = simulation.problem.zero.new_tensor(mixing["pool"])
    return replace(
        tuning.with_stepper(simulation, stepper, mixing["scales"]), pool=pool, centre=centre
    )


def with_long_strength(call: Call, simulation: Simulation, wrt: Wrt, mixing: Mixing) -> Simulation:
    block = max(simulation.stepper.step, mixing["memory"] / 2)
    short = replace(simulation, readout=WindowedAverage(block, 4, 12, [4]))
    tuned = tuning.with_strength(call, short, wrt, mixing["scales"]["typical"], spring.LONG_PREMIUM)
    return replace(simulation, strength=tuned.strength)


class LongRun:
    def __init__(
        self,
        call: Call,
        problem: Problem,
        method: Method,
        window: float | None = None,
        burn_in: float | None = None,
    ) -> None:
        self.call = call
        self.wrt = call.wrt.without_start()  # the stationary law has forgotten x0
        self.watch: Callable[[], None] = lambda: None
        self.trouble, self.mixing = TIMED if problem.timed else "", None
        self.fine = self.coarse = Tally()
        self.paths, self.blow_ups, self.halvings = _FIRST_ROUND, 0, 0
        self.tol, self.level = math.inf, problem.level
        self.backend = "none"
        self._samplers: dict[Key, Sampler] = {}
        if self.trouble:
            return
        simulation = tuning.outline(call, problem, method, [1.0])
        self.mixing = mixing = mixing_of(call, simulation)
        self.trouble = mixing["trouble"]
        if self.trouble:
            return
        method = resolve(
            problem, self.wrt, call.arguments.estimator, call.arguments.stepper, averaged=True
        )
        simulation = tuning.outline(call, problem, method, [1.0])
        self.free = (
            call.arguments.stepper is None
        )  # whether the step is ours to choose and answer for
        stepper = call.arguments.stepper or self._first_stepper(simulation, method, mixing, window)
        simulation = with_long_strength(
            call, from_pool(simulation, mixing, stepper), self.wrt, mixing
        )
        self.simulation = (
            simulation if burn_in is None else replace(simulation, burn_in=burn_in, pool=None)
        )
        weighted = bool(simulation.estimator and simulation.estimator.weighted and self.wrt.size)
        self.ladder = Ladder.build(
            mixing["memory"], stepper.step * (1 + self.free), window, weighted
        )
        if isinstance(simulation.estimator, FiniteDifference):  # the bumped models must settle too
            self.ladder = replace(self.ladder, lead=self.ladder.lead * 2)

    @staticmethod
    def _first_stepper(
        simulation: Simulation, method: Method, mixing: Mixing, window: float | None
    ) -> Stepper:
        """Twice this step measures its bias, so even that must be short enough to converge."""
        kind = family(simulation.problem, needs_euler=method.needs_euler)
        scales = tuning.stiffened(mixing["scales"], simulation)
        step = 1 / max(2 * scales["typical"], scales["fastest"]) / (1.5 if kind.splits else 8)
        return kind(tidy(min(step, mixing["memory"] / 8, (window or math.inf) / 4)))

    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        stepper = self.simulation.stepper.with_step(self.simulation.stepper.step * factor)
        name = Key.of(
            self.simulation.problem, "average", step=stepper.step, block=self.ladder.block
        )
        if name not in self._samplers:
            simulation = replace(self.simulation, stepper=stepper, readout=self.ladder.readout())
            self._samplers[name] = tuning.sampler_of(
                self.call, simulation, self.wrt, tuning.FIRST_ROUND
            )
        return name, self._samplers[name]

    @property
    def order(self) -> int:
        return self.simulation.stepper.order

    def _sample(self) -> None:
        """Bring both steps up to `paths`. The coarse run's error reaches the result divided."""

        def watch(tally: Tally) -> None:
            if self.coarse.paths or not self.free:
                self.fine = tally
                self.watch()

        while True:
            try:
                if self.free:
                    self.coarse = self.call.run.extend(*self.sampler(2), self.paths // self.order)
                self.backend = self.sampler()[1].backend
                self.fine = self.call.run.extend(*self.sampler(), self.paths, watch)
                return
            except DivergenceError:
                self.blow_ups += 1
                if not self.free or self.blow_ups > 3:
                    raise
                self._halve()

    def _halve(self) -> None:
        stepper = self.simulation.stepper
        self.simulation = replace(self.simulation, stepper=stepper.with_step(stepper.step / 2))
        self.paths, self.halvings = _FIRST_ROUND, self.halvings + 1

    def _step_bias(self, row: int) -> tuple[Tensor, Tensor]:
        if not self.free:
            return torch.zeros_like(self.fine.mean[row]), torch.zeros_like(self.fine.mean[row])
        gain, noise = 2**self.order - 1, torch.hypot(self.fine.stderr[row], self.coarse.stderr[row])
        change = resolved(self.coarse.mean[row] - self.fine.mean[row], noise)
        # The square of a noisy difference is too large by the square of its noise.
        return (change**2 - noise**2).clamp(min=0).sqrt() / gain, noise / gain

    def verdict(self) -> Verdict:
        return judge(self.ladder, self.fine, self.tol)

    def summary(self) -> Summary:
        if not self.fine.paths:
            unknown = Summary.unknown(self.call.problem.observed.numel(), 1 + self.call.entries)
            if self.mixing:
                unknown.mean[:, 0] = torch.tensor(self.mixing["centre"])
            return unknown
        verdict = self.verdict()
        bias = torch.hypot(verdict.bias, self._step_bias(verdict.row)[0])
        if self.trouble:
            bias = torch.full_like(bias, math.inf)
        return replace(Summary.of(self.fine, verdict.row), bias=bias)

    def start(self) -> None:
        if not self.trouble and not self.fine.paths:
            self._sample()

    def refine(self, tol: float) -> bool:
        """Whether the error has come within `tol`."""
        call, self.tol = self.call, tol
        self.start()
        while not self.trouble:
            verdict, summary = self.verdict(), self.summary()
            step_bias, step_noise = self._step_bias(verdict.row)
            shortfall = (worst(summary.noise) / tol) ** 2
            if self._has_trend():
                self.trouble = (
                    "the observable still drifts during the average: the paths have not reached a "
                    "stationary law; use a longer burn_in, if the model has such a law"
                )
            elif call.run.out_of_time:
                return False
            elif not verdict.plateau:
                if not self._widen():
                    return False
            elif worst(step_bias - 3 * step_noise) > 0.4 * tol or (
                shortfall < 0.3 and worst(step_bias) > 0.7 * tol
            ):
                if self.halvings >= 12 or not self._affordable(2 * shortfall):
                    warn(f"the step's bias, {worst(step_bias):.2g}, is still too large for tol")
                    return False
                self._halve()
                self._sample()
            elif worst(summary.error) <= tol:
                return True
            elif self._affordable(shortfall):
                self.paths = tuning.next_round(self.fine.paths, max(1.1, shortfall / 0.98**2))
                self._sample()
            else:
                return False
        return False

    def _affordable(self, factor: float) -> bool:
        seconds = self.fine.paths * self.call.run.seconds_per_path(self.sampler()[0])
        return self.call.worth_waiting((factor - 1) * seconds)

    def _has_trend(self) -> bool:
        trend, value = self.fine.moments["trend"], self.fine.mean[0, :, 0]
        return bool((trend.mean.abs() > 5.5 * trend.stderr + 1e-5 * value.abs()).any())

    def _widen(self) -> bool:
        wider = self.ladder.widened()
        if wider is None and self.ladder.given is not None:
            warn(
                f"window={self.ladder.times[self.ladder.given]:.3g} is too short: longer windows "
                f"differ from it by {worst(self.verdict().bias):.2g}, which is counted in the "
                'error; use window="auto"'
            )
        elif wider is None:
            self.trouble = (
                f"the gradient shows no plateau up to a window of {self.ladder.times[-1]:.3g}: the "
                "model responds more slowly than its correlations suggest; set a longer window"
            )
        else:
            self.ladder, self.paths = wider, _FIRST_ROUND
            self._sample()
        return wider is not None

    def trusted(self) -> bool:
        where = "" if self.level is None else f" at sigma {self.level:g}"
        if self.trouble:
            warn(f"no long-time average{where}: {self.trouble}")
            return False
        row = self.verdict().row
        return is_trustworthy(self.call, self.fine, row, self.simulation, where=where)

    def price(self) -> float:
        """Path-steps × error², for sharing effort among runs."""
        return float(aimed(self.summary().noise).max() ** 2) * self.fine.steps

    def estimate(self) -> Estimate:
        call, summary, paths = self.call, self.summary(), self.fine.paths
        if not paths or not self.mixing:
            return call.estimate(summary, 0, self.backend)
        ladder, row = self.ladder, self.verdict().row
        settled = (
            self.simulation.burn_in if self.simulation.pool is None else self.mixing["elapsed"]
        )
        settings = tuning.describe(self.sampler()[1]) | {"burn_in": settled}
        settings |= {"window": ladder.times[row]} if ladder.weighted else {}
        settings |= {"memory": self.mixing["memory"], "duration": ladder.kept * ladder.block}
        by_window = {
            window: call.estimate(Summary.of(self.fine, own), paths, self.backend)
            for own, window in enumerate(ladder.times)
            if ladder.weighted
        }
        return call.estimate(summary, paths, self.backend, settings=settings, by_window=by_window)
