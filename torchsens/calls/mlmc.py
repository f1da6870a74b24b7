"""Multilevel Monte Carlo with a change of measure: the driver."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from torchsens import limits
from torchsens.driving import tuning
from torchsens.driving.applicability import Method, is_silent, resolve
from torchsens.driving.arguments import Arguments
from torchsens.driving.call import Call, working
from torchsens.driving.summary import resolved, worst
from torchsens.driving.trust import is_trustworthy
from torchsens.errors import DivergenceError, auto_or_positive, positive, warn, whole
from torchsens.estimators import Estimator
from torchsens.files import PathLike
from torchsens.multilevel.hierarchy import Bounds, Hierarchy, simulation_at, weights_of
from torchsens.pilots import spring
from torchsens.pilots.survey import default_stepper, tidy
from torchsens.problem.inputs import Names, Start, read_wrt
from torchsens.problem.problem import Observable, Problem
from torchsens.results.estimate import Estimate
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import BATCH_UNIT
from torchsens.sampling.simulation import Simulation
from torchsens.steppers import AdaptiveEuler, Euler, Stepper
from torchsens.steppers.euler import EulerScheme

_FIRST_TOP = 3  # halvings from the coarsest step on offer to one that is usually sound
_NOISE_SHARE, _BIAS_SHARE = 0.75**0.5, 0.5  # of tol


def mlmc(
    sde: Any,
    observable: Observable,
    x0: Start,
    T: float,
    *,
    tol: float,
    coupling: float | str = "auto",
    min_levels: int = 1,
    max_levels: int = limits.LEVELS,
    min_paths: int = tuning.FIRST_ROUND,
    wrt: Names = None,
    mode: str = "auto",
    breaks: Iterable[float] = (),
    names: Mapping[str, str] | None = None,
    estimator: Estimator | None = None,
    stepper: Stepper | None = None,
    seed: int | None = None,
    backend: str = "auto",
    progress: bool | None = None,
    writer: Any = None,
    group: Any = None,
    max_seconds: float | None = None,
    checkpoint: PathLike | None = None,
) -> Estimate:
    """The mean of `observable` at time `T` and its gradient, for the SDE itself.

    Args:
        tol: the root-mean-square error to reach in every entry of the gradient, from sampling and
            from the step together.
        coupling: the strength of the spring between a fine and a coarse path. 0 is plain MLMC.
        min_levels: the fewest levels in the result, for a study of convergence.
        min_paths: the fewest paths on each level, likewise.
        max_levels: the most steps, each half the last, that may be used.
        stepper: `Euler` or `AdaptiveEuler`, as level 0. By default level 0 is chosen by its cost.

    The other arguments are those of `sensitivity`.
    """
    arguments = Arguments.among(locals())
    with working("mlmc", arguments) as call:
        T, tol = positive("T", T), positive("tol", tol)
        fewest = whole("min_levels", min_levels, 1)
        most = whole("max_levels", max_levels, max(2, fewest))
        bounds = Bounds(fewest, most, whole("min_paths", min_paths, BATCH_UNIT))
        strength = auto_or_positive("coupling", coupling, zero=True)
        if stepper and not isinstance(stepper, EulerScheme):
            raise ValueError(f"mlmc couples Euler steps: use Euler or AdaptiveEuler, not {stepper}")
        if stepper and strength and strength * stepper.step >= 1:
            raise ValueError(
                f"coupling={strength} is unstable with {stepper}: keep coupling × step below ½"
            )
        problem = Problem(sde, observable, x0, arguments.rule, names=names, T=T, breaks=breaks)
        chosen = read_wrt(wrt, problem.capture, problem.x0, problem.size)
        method = resolve(problem, chosen, estimator, stepper)
        if is_silent(problem):
            if strength:
                raise ValueError(
                    "the change of measure needs noise, and there is none; use coupling=0"
                )
            strength = 0.0
        call.begin(problem, chosen, T=T, coupling=strength)

        def work() -> Estimate:
            simulation = _tuned(call, tuning.audited(call, problem, chosen, method), T, strength)
            return _Driver(call, simulation, tol, bounds).drive()

        return call.bounded(work)


def _tuned(call: Call, method: Method, T: float, coupling: float | None) -> Simulation:
    """At the coarsest step on offer, with its settings piloted at a sound one."""
    simulation, stepper = tuning.outline(call, call.problem, method, [T]), call.arguments.stepper
    scales = tuning.stiffened(tuning.scales_of(call, simulation, T), simulation)
    if stepper is None:
        step = tidy(
            min(
                T / 4,
                1 / (4 * scales["typical"]),
                0.5 / max(simulation.strength, coupling or 1e-300),
            )
        )
        far = isinstance(default_stepper(call.problem, scales, T, needs_euler=True), AdaptiveEuler)
        stepper = (
            AdaptiveEuler(step) if far else Euler(min(step, 1 / max(scales["fastest"], 1e-300)))
        )
    if not isinstance(stepper, AdaptiveEuler):
        stepper = stepper.with_step(T / stepper.steps(T))  # so that the grids nest
    simulation = tuning.with_stepper(simulation, stepper, scales)
    if call.problem.timeline.breaks:
        simulation = replace(simulation, coarsest=stepper.step)
    depth = 0 if call.arguments.stepper else _FIRST_TOP
    tuned = tuning.tuned(call, simulation_at(simulation, ("plain", depth)), call.wrt, scales)
    simulation = replace(tuned, stepper=stepper)
    if tuning.wants_strength(simulation):
        simulation = replace(simulation, strength=min(simulation.strength, 1 / stepper.step))

    def pilot(key: int) -> float:
        def measure(coupling: float) -> Tally:
            pair = simulation_at(replace(simulation, coupling=coupling), ("pair", max(1, depth)))
            tally = tuning.pilot_tally(call, pair, call.wrt, key)
            if not weights_of(tally)[2]:  # degenerate weights can even look like a small variance
                raise DivergenceError
            return tally

        best = spring.choose_strength(measure, scales["typical"], 0.5 / stepper.step)
        coupled, loose = (spring.score(measure, coupling)[0] for coupling in (best, 0.0))
        single = spring.score(lambda _: tuning.pilot_tally(call, tuned, call.wrt, key), 0.0)[0]
        # Go without only if the paths stay together by themselves, or the weights are no good.
        return 0.0 if loose <= min(coupled, single / 20) or coupled == math.inf else best

    return replace(
        simulation, coupling=call.run.decide("coupling", pilot) if coupling is None else coupling
    )


class _Driver:
    def __init__(self, call: Call, simulation: Simulation, tol: float, bounds: Bounds) -> None:
        self.call, self.tol, self.max_levels = call, tol, bounds.max_levels
        self.free = call.arguments.stepper is None  # whether level 0 is ours to choose
        top = min(self.max_levels - 1, max(bounds.min_levels - 1, _FIRST_TOP if self.free else 2))
        self.levels = Hierarchy(call, simulation, top, bounds, self._report)
        self.noise = _NOISE_SHARE * tol
        self.lowest, self.settled = 0, False

    def _report(self) -> None:
        if self.settled and self.levels.sampled():
            done = (self.noise / max(self.noise, worst(self.levels.summary().noise))) ** 2
            self.call.report(done, self.levels.estimate)

    def _arrange(self) -> None:
        levels, self.settled = self.levels, False
        if self.free:
            levels.choose_base(self.lowest)
        for key in levels.wanted(self.noise):
            levels.extend(key)
        self.settled = True
        self._report()

    def drive(self) -> Estimate:
        while True:
            try:
                self._arrange()
                converged = self._sample()
            except DivergenceError:
                # A coarse step can fail on a rare path. Then drop the step, never the path.
                self.lowest = max(self.lowest, self.levels.base - self.levels.lone) + 1
                if not self.free or self.lowest > min(_FIRST_TOP + 2, self.max_levels - 2):
                    raise
                self.levels.top = max(self.levels.top, self.lowest + 1)
                continue
            if converged is not None:
                break
            if self.levels.top + 1 >= self.max_levels:
                bias = worst(self.levels.summary().bias)
                warn(
                    f"max_levels={self.max_levels} is reached with a step bias of {bias:.2g}, "
                    f"too much for tol={self.tol}; raise it, or start from a shorter step"
                )
                break
            self.levels.top += 1
        return self.call.finish(self.levels.estimate(), self._trusted() and bool(converged))

    def _sample(self) -> bool | None:
        """Whether `tol` was reached with these levels, or None if they need a finer one."""
        levels, call = self.levels, self.call
        while not call.run.out_of_time:
            summary, (change, noise) = levels.summary(), levels.correction(levels.top)
            if worst(resolved(change, noise) - 2 * noise) > _BIAS_SHARE * self.tol:
                return None
            wanted, tallies = levels.wanted(self.noise), levels.tallies
            factors = {key: paths / tallies[key].paths for key, paths in wanted.items()}
            if worst(summary.noise) <= self.noise:
                # Differences have long tails; a small sample of them earns a second look.
                doubtful = [
                    k for k in wanted if tallies[k].dominated[0].any() and tallies[k].paths < 2**14
                ]
                if not doubtful and worst(summary.error) <= self.tol:
                    return True
                if not doubtful and not levels.lone:
                    return None
                self.noise /= 1 if doubtful else 1.2  # a lone level's bias may be mere noise
                factors = dict.fromkeys(doubtful, 4.0)
            seconds = sum(
                max(0, factor - 1) * tallies[key].paths * call.run.seconds_per_path(str(key))
                for key, factor in factors.items()
            )
            if not call.worth_waiting(seconds):
                return False
            pace = max(1.0, max(factors.values(), default=1) / 8)  # keep the levels in proportion
            for key, factor in factors.items():
                if factor / pace > 1:
                    levels.extend(key, tuning.next_round(tallies[key].paths, factor / pace))
        return False

    def _trusted(self) -> bool:
        call, levels, trusted = self.call, self.levels, True
        for number, key in enumerate(levels.keys):
            tally = levels.tallies[key]
            mean, size, sound = weights_of(tally)
            if not sound:
                warn(
                    f"the weights of level {number} are degenerate (mean {mean:.3g}, effective "
                    f"sample {size:.0f} of {tally.paths}); use a shorter step on level 0, or "
                    "another coupling"
                )
            consistent = levels.consistency(key) < 4
            if not consistent:
                warn(
                    f"levels {number - 1} and {number} disagree on the same quantity by "
                    f"{levels.consistency(key):.1f} standard errors; use a shorter step on level 0"
                )
            simulation = replace(levels.simulation, smooth=levels.simulation.smooth or number > 0)
            trusted &= (
                sound
                & consistent
                & is_trustworthy(call, tally, 0, simulation, where=f" on level {number}")
            )
        return trusted
