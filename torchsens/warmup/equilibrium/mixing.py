"""Burn an ensemble in to its stationary law, and measure its memory: its autocorrelation time."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.model import USER_ERRORS, Equilibrium, Theta
from torchsens.model.state.invariants import invariants_of
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.call.policy import SettlingLimits
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.equilibrium import convergence_tests
from torchsens.warmup.equilibrium.clocks import clocks_of, spread
from torchsens.warmup.equilibrium.dispersal import Draw, Scatter, walls_of
from torchsens.warmup.pilots.default_stepper import EPOCHS, measure_scales, scheme, step_divisor
from torchsens.warmup.pilots.rates import local_rates, rate_of_angles, rates_at
from torchsens.warmup.pilots.step_cost import has_expensive_steps, stretch_of

Move = Callable[[Tensor, Draw], Tensor]

_PATHS, _SNAPSHOTS = 1024, 32
_FIRST_EPOCHS = 8  # with no period to cover, as each round measures the rates again
_WIDE = 32  # a state with this many coordinates is self-averaging, and gets fewer paths
_MOST_SHORTENING = 16  # times shorter than the rates call for, past which no step is to blame
_ROUNDS_TO_GO = 4  # of the present length, to a first slope: this one, a thrown one, and the batch
_STABILITY_LIMIT = 2.5  # on step × rate
_DITHER = 300  # times the rounding; a thousand paths still see a drift of a few dozen times it

DRIFTS = (
    "the statistics still drift after a time of {:.3g}, so the model may have no stationary law; "
    "use `sensitivity` with a finite T"
)
UNMIXED = (
    "the paths have not mixed after a time of {:.3g}: their averages still depend on where they "
    "began, as between deep wells or separate attractors; use more noise, or `sensitivity` with a "
    "finite T"
)
ELSEWHERE = (
    "the model has another attractor, a deep well or a conserved quantity: paths that began "
    "elsewhere have not mixed with those from x0. This is the answer for the paths from x0; start "
    "elsewhere for another"
)


def as_escape_error(error: DivergenceError, simulation: Simulation) -> DivergenceError:
    """Restate a blow-up as an escape to infinity, once shorter steps have failed to cure it."""
    if not error.event:
        return error
    cause = "the noise lets paths escape to infinity; use less noise, or confine the drift"
    if simulation.problem.found.noiseless:
        cause = "paths from x0 escape to infinity; start elsewhere, or confine the drift"
    tried = "" if simulation.problem.dt else ", and smaller steps made no difference"
    return DivergenceError(f"{error.event}{tried}. So there is no long-time average: {cause}")


class _NotSettled(Exception):
    """The ensemble has found no stationary law. The message says why."""


class _Drifting(_NotSettled):
    def __init__(self, elapsed: float) -> None:
        super().__init__(DRIFTS.format(elapsed))


class _Unmixed(_NotSettled):
    """The paths stay bounded, so they are still of use as a pool of starts."""

    def __init__(self, elapsed: float) -> None:
        super().__init__(UNMIXED.format(elapsed))


class _WanderingOnset(NamedTuple):
    """The ensemble when some coordinates began to wander. Later states only lose digits."""

    adrift: Tensor
    x: Tensor
    step: float


class _Ensemble:
    """The paths of the burn-in. They run in rounds of `_SNAPSHOTS` blocks, each of length `gap`."""

    def __init__(
        self, simulation: Simulation, thetas: list[Theta], settling_limits: SettlingLimits, key: int
    ) -> None:
        self.simulation, self.problem, self.key = simulation, simulation.problem, key
        self.period = self.problem.timeline.period
        is_wide = self.problem.size >= _WIDE
        self.paths = _PATHS // 4 if is_wide else _PATHS
        self.most_steps = (is_wide and settling_limits.steps) or limits.MIXING_STEPS
        try:
            T, epochs = (self.period, EPOCHS) if self.period else (math.inf, _FIRST_EPOCHS)
            found = measure_scales(simulation, T, key, self.paths, epochs)
            self.scales, self.x, self.elapsed = found
        except DivergenceError as error:
            raise as_escape_error(error, simulation) from error
        self.forcing = self.scales["typical"] if self.period else 0.0
        self.forcing = max(self.forcing, rate_of_angles(self.problem, math.inf, self.x))
        self.phi = self.problem.observe(self.problem.theta, self.x)[:, None]
        self.means = self.phi
        self.escape_bound = 1e12 * (1 + float(self.problem.starts.abs().max()))
        self.shortening, self.rounds, self.gap, self.ringing = 1, 0, 0.0, 0.0
        self.expensive, self.step, self.stretch = has_expensive_steps(simulation), 0.0, 1
        self.peak = self.x.abs().mean(0).maximum(self.problem.starts.abs().mean(0))
        self.clocks = clocks_of(self.problem, self.x)
        walls = walls_of(self.problem, self.x)
        invariants = invariants_of(self.problem, self.x, thetas)
        self.scatter = Scatter(self.problem, walls, invariants)
        # The coordinates that have a wall at zero, which no settled path touches.
        self.off_zero_wall = torch.zeros_like(self.x[0], dtype=torch.bool)
        # Of the coordinates and then φ: those with no stationary law, and those that keep a phase.
        columns = self.problem.size + self.phi.shape[2]
        self.wanders = self.oscillated = self.off_zero_wall.new_zeros(columns)

    def _random(self, draw: Any, *shape: int) -> Tensor:
        generator = torch.Generator().manual_seed(derive_key(self.key, f"draw {self.rounds}"))
        return draw(shape, generator=generator, device="cpu").to(self.x)

    def spread(self, move: Move | None) -> None:
        """Separate the paths where no noise would: those of an ODE, and the phases of a clock."""
        if self.problem.found.noiseless and move:
            self.x = move(self.x, self._random)
        if self.clocks.any():
            x = spread(self.problem, self.x, self.clocks, self.elapsed / 64)
            if x is None:
                raise _Drifting(self.elapsed)
            self.x = x

    def stable_step(self) -> float:
        """A step that is stable at the present states. It updates `scales` and `stretch` too."""
        rates = rates_at(self.problem, 0.0, self.x)
        self.scales["typical"] = max(rates.typical, self.forcing)
        self.scales["fastest"] = max(rates.fastest, self.scales["fastest"] * bool(self.period))
        rate = max(2 * self.scales["typical"], self.scales["fastest"]) or 1
        step = 1 / (self.shortening * step_divisor(self.problem) * rate)
        if self.problem.found.linear is not None:  # each new step costs its matrices
            step = 2.0 ** round(math.log2(step))
        if self.expensive:
            self.stretch = stretch_of(self.problem, self.x, step) if self.shortening == 1 else 1
        return self.problem.dt or step * self.stretch

    def _is_stable(self, x: Tensor, step: float) -> Tensor:
        """(paths,): where the step is stable. Elsewhere it flings paths to places of its own."""
        if self.problem.dt:
            return x.new_ones(len(x), dtype=torch.bool)
        return local_rates(self.problem, 0.0, x) * step / self.stretch < _STABILITY_LIMIT

    def _round(self, step: float, *, strict: bool) -> Tensor:
        """Run a round, and return the states at the ends of its blocks.

        The blocks' `means` of x, x² and φ are kept. Unless `strict`, failed paths are dropped.
        """
        self.rounds, self.step = self.rounds + 1, step
        readout, problem = BlockMoments(self.gap, _SNAPSHOTS), self.problem
        run = replace(self.simulation.plain(), stepper=scheme(problem, step), readout=readout)
        paths = Paths(derive_key(self.key, f"round {self.rounds}"), 0, len(self.x))
        walker = Walker(run, run.program())
        self.simulation.meter.expect(_ROUNDS_TO_GO * paths.size * run.steps)
        readings = walker.walk(problem.theta, self.x, paths, strict=strict, clock=self.elapsed)
        states, means = readout(problem.theta, readings, problem.zero).values()
        # Thrown starts only probe for other basins. Dropping those that are too stiff for the step,
        # or that run away, adds no bias: no estimate is made from this ensemble until it settles.
        kept = strict | (states.abs() < self.escape_bound).all(2).all(1)
        kept &= strict | ((states[:, -1] != 0) | ~self.off_zero_wall).all(1)  # else it underflowed
        if not strict and kept.any():
            kept[kept.clone()] = self._is_stable(states[kept, -1], step)
        if kept.sum() < max(4, problem.pilot_paths(self.paths) / 16):
            raise _Drifting(self.elapsed)
        states, means = states[kept], means[kept]
        # Going on from different times spreads the paths over the phases of an oscillation.
        last = (self._random(torch.rand, len(states)) * _SNAPSHOTS / 4).long()
        self.x = states[torch.arange(len(states), device=last.device), -1 - last]
        if problem.found.noiseless and self.scatter.invariants and len(problem.starts) == 1:
            # A long step lets conserved quantities drift, and a path would keep that error.
            home = problem.starts.expand_as(self.x)
            restored = self.scatter.invariants.restore(self.x, home, self.x)
            self.x = self.scatter.walls.fold(restored)
        self.elapsed += _SNAPSHOTS * self.gap
        self.means, self.phi = means, means[..., 2 * problem.size :]
        if strict and not self.phi.isfinite().all():
            raise DivergenceError("the observable is not finite on some paths; check its domain")
        if strict and not problem.model.level:
            self.simulation.meter.value = self.centre()
        return states

    def centre(self) -> list[float]:
        return self.phi.double().mean((0, 1)).tolist()

    def _ignored(self, states: Tensor) -> Tensor:
        """(d,): the clocks, what is only rounding, and under expensive steps what is dying."""
        self.peak = self.peak.maximum(states.abs().mean(0).amax(0))
        dying = convergence_tests.has_died(states, self.peak) & self.expensive
        return (self.clocks != 0) | convergence_tests.is_residue(states, self.peak) | dying

    def _dithered_phi(self, states: Tensor) -> Tensor:
        """φ, plus noise that hides its rounding, which grows like a drift where phases run on."""
        problem, x = self.problem, states.flatten(0, 1)
        phi = problem.observe(problem.theta, x)
        if problem.found.noiseless:
            last, eps = states[:, -1], torch.finfo(x.dtype).eps
            rounded = last * (1 - 2 * eps * self._random(torch.rand, *last.shape))
            gaps = problem.observe(problem.theta, rounded) - problem.observe(problem.theta, last)
            dither = _DITHER * gaps.abs().nanmedian(0).values
            phi = phi + dither * self._random(torch.randn, *phi.shape)
        return phi.unflatten(0, states.shape[:2])

    def settle(
        self, memory: float = 0.0, step: float | None = None, longest: float = math.inf
    ) -> float:
        """Run for ever longer rounds until one shows a stationary law, and return its memory.

        `memory` is a guess. A fixed `step` is for an ensemble with thrown paths. It gives up if φ
        has not settled in blocks longer than `longest`.
        """
        problem, thrown = self.problem, step is not None
        step = step or self.stable_step()
        self.gap = problem.timeline.whole(max(memory / 8, 2 * step))
        onset: _WanderingOnset | None = None
        memory_of_phi, streak = math.inf, torch.zeros_like(self.oscillated)
        while True:
            step = step if thrown else onset.step if onset else min(self.stable_step(), self.gap)
            if float(self.x.abs().max()) > self.escape_bound:
                raise _Drifting(self.elapsed)
            try:
                states = self._round(step, strict=not thrown)
            except DivergenceError as error:
                if self.shortening >= _MOST_SHORTENING or problem.dt:
                    raise as_escape_error(error, self.simulation) from error
                self.shortening, onset = 2 * self.shortening, None
                continue
            phi = self._dithered_phi(states)
            ignored = self._ignored(states)
            diagnosis = convergence_tests.diagnose(
                states, phi, self.means, ignored, streak, self.oscillated
            )
            streak, self.ringing = diagnosis.streak, self.gap * diagnosis.ringing
            settled, adrift = diagnosis.settled, diagnosis.drifts | self.wanders
            settled_memory = max(1, int((diagnosis.lags * settled).max())) * self.gap
            if settled.all():
                self.oscillated = diagnosis.oscillates
                return settled_memory
            if not settled[problem.size :].all():
                memory_of_phi, onset = math.inf, None
            elif (settled | adrift).all():
                memory_of_phi = min(memory_of_phi, settled_memory)
                if onset is None or (onset.adrift != adrift).any():
                    onset = _WanderingOnset(adrift, self.x, step)
                newly_adrift = diagnosis.drifts & ~self.wanders
                seen = phi if problem.found.noiseless else self.phi
                if convergence_tests.is_harmless(self.gap, memory_of_phi, newly_adrift, seen):
                    self.wanders, self.x = adrift, onset.x
                    return memory_of_phi
            steps = 2 * _SNAPSHOTS * self.gap / step
            if steps > self.most_steps or (self.gap > longest and math.isinf(memory_of_phi)):
                raise (_Drifting if diagnosis.drifts.any() else _Unmixed)(self.elapsed)
            self.gap *= 2

    def throw(self, step: float) -> None:
        """Throw half the paths far and wide. Paths from one start cannot know of a second well."""
        x, walls = self.x, walls_of(self.problem, self.x)
        farthest = torch.where(self.wanders[: x.shape[1]], 1, torch.inf).to(x)
        thrown = replace(self.scatter, walls=walls).throw(x, self._random, farthest)
        thrown = torch.where(self.clocks != 0, x, thrown)[1::2]
        self.x = torch.cat([x[::2], thrown[self._is_stable(thrown, step)]])
        self.off_zero_wall = (walls.low == 0) & (x > 0).all(0)
        self.escape_bound = min(self.escape_bound, 1e6 * float(x.abs().max() + 1))

    def after_throw(self, memory: float) -> tuple["_Ensemble", float]:
        """A copy that has settled again with half its paths thrown, and its memory.

        Raises if some of them stay elsewhere. If they are only slow to return, this ensemble is
        returned in its place.
        """
        scales, step = self.scales.copy(), self.stable_step()
        other = copy.copy(self)
        other.scales = scales
        other.throw(step)
        # With no noise, paths that are still apart after a while will stay so.
        longest = 8 * max(memory, self.gap) if self.problem.found.noiseless else math.inf
        try:
            again = other.settle(memory, step, longest)
        except _NotSettled:
            if convergence_tests.strays_move_on(other.means.double(), self.means.double()):
                return self, memory
            raise
        if self.expensive:  # the thrown paths have shown that there is only one law
            return self, max(memory, again)
        other.x = other.x[torch.arange(len(self.x), device=self.x.device) % len(other.x)]
        other.escape_bound = self.escape_bound
        return other, max(memory, other.settle(memory))


def _settled(ensemble: _Ensemble) -> tuple[_Ensemble, float]:
    """The ensemble once it has settled, and its memory.

    An ODE's paths are jittered first. If that keeps them from settling, they get a gentler move
    or none.
    """
    move: Move | None = ensemble.scatter.blend
    if ensemble.problem.found.noiseless:
        jittered = copy.copy(ensemble)
        jittered.scales = ensemble.scales.copy()
        try:
            jittered.spread(ensemble.scatter.jitter)
            return jittered, jittered.settle()
        except _Unmixed:  # the jitter has changed a conserved quantity
            move = None
        except (_Drifting, *USER_ERRORS):  # it has left the basin, or the model's domain
            pass
    ensemble.spread(move)
    return ensemble, ensemble.settle()


def find_equilibrium(
    simulation: Simulation, thetas: list[Theta], settling_limits: SettlingLimits, key: int
) -> dict[str, Any]:
    """Run the burn-in, and return an `Equilibrium` as plain data.

    A quantity counts as conserved only if it is so for each of `thetas`. If paths have not mixed,
    or `settling_limits` has cut the wait short, their pool is kept beside the trouble.
    """
    ensemble, problem = _Ensemble(simulation, thetas, settling_limits, key), simulation.problem
    trouble: _NotSettled | None = None
    caveat, memory, arrival = "", math.inf, 0.0
    rate = max(2 * ensemble.scales["typical"], ensemble.scales["fastest"]) * step_divisor(problem)
    try:
        ensemble, memory = _settled(ensemble)
        arrival = ensemble.elapsed
        try:
            if settling_limits.explores:
                ensemble, memory = ensemble.after_throw(memory)
        except _NotSettled:
            if problem.model.level:  # its law would not be the one that the other levels have
                raise
            caveat = ELSEWHERE
        except USER_ERRORS:
            pass  # the model refuses states to which we threw it, and its own paths do not go there
    except _NotSettled as error:
        trouble = error
    scales, x = ensemble.scales, ensemble.x
    scales["typical"] = max(scales["typical"], 1 / memory)
    scales["fastest"] *= ensemble.shortening
    scales["radius"] = float(x.norm(dim=1).mean()) or 1.0
    drift_norm = problem.drift(problem.theta, problem.zero, x).norm(dim=1).mean()
    scales["speed"] = float(drift_norm) / scales["radius"]
    hurried = ensemble.most_steps < limits.MIXING_STEPS
    cut_short = hurried and bool(x.abs().max() < ensemble.escape_bound)
    usable = cut_short or not isinstance(trouble, _Drifting)
    averages = ensemble.phi.double().mean(1)
    return Equilibrium(
        trouble=str(trouble or ""),
        caveat=caveat,
        memory=memory,
        ringing=ensemble.ringing,
        conserves=ensemble.scatter.invariants is not None,
        wanders=ensemble.wanders[: problem.size].nonzero().flatten().tolist(),
        step=ensemble.step,
        shortest_step=problem.dt or min(ensemble.step, 1 / (rate or 1e-300)),
        arrival=arrival,
        elapsed=ensemble.elapsed,
        scales=scales,
        centre=ensemble.centre(),
        spread=(averages.std(0) * math.sqrt(_SNAPSHOTS * ensemble.gap)).nan_to_num().tolist(),
        expensive=ensemble.expensive,
        pool=x.tolist() if usable else [],
    )._asdict()
