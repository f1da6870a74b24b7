"""Bring an ensemble to its stationary law, and measure how long its averages take to forget."""

import copy
import math
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.long_time import settling
from torchsens.long_time.clocks import clocks_of, spread
from torchsens.pilots.rates import local_rates, rate_of_angles, rates_at
from torchsens.pilots.survey import Scales, fineness, roam, scheme
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.walker import Walker, derive

_PATHS, _SNAPSHOTS = 1024, 32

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
    "the model has another attractor or a deep well, and paths that began there have not mixed "
    "with those from x0. This is the answer for the paths from x0; start elsewhere for the other"
)


class Mixing(TypedDict):
    trouble: str  # why there is no stationary answer, if there is none
    caveat: NotRequired[str]  # why the answer is that of x0's paths alone, if it is
    memory: float  # the lag past which averages are nearly independent
    ringing: NotRequired[float]  # a longer lag for windows, if correlations oscillate
    elapsed: float
    scales: Scales
    centre: list[float]
    pool: list[Any]  # states drawn from the stationary law


def unsettled(trouble: str) -> Mixing:
    scales = Scales(typical=1.0, fastest=1.0, radius=1.0, speed=1.0)
    return Mixing(trouble=trouble, memory=math.inf, elapsed=0.0, scales=scales, centre=[], pool=[])


def escape(error: DivergenceError, simulation: Simulation) -> DivergenceError:
    """Shorter steps have been tried, so the step is not the cause."""
    what, blew_up, _ = str(error).partition(", with ")
    if not blew_up or "blew up" not in what:
        return error
    cause = "the noise lets paths escape to infinity; use less noise, or confine the drift"
    if simulation.problem.silent:
        cause = "paths from x0 escape to infinity; start elsewhere, or confine the drift"
    tried = "" if simulation.problem.dt else ", and smaller steps made no difference"
    return DivergenceError(f"{what}{tried}. So there is no long-time average: {cause}")


class _Trouble(Exception):
    pass


class _Ensemble:
    def __init__(self, simulation: Simulation, key: int) -> None:
        self.simulation, self.problem, self.key = simulation, simulation.problem, key
        self.period = self.problem.timeline.period
        self.paths = _PATHS if self.problem.size < 64 else _PATHS // 4  # a field averages itself
        try:
            self.scales, self.x, self.elapsed = roam(
                simulation, self.period or math.inf, key, self.paths
            )
        except DivergenceError as error:
            raise escape(error, simulation) from error
        self.forcing = self.scales["typical"] if self.period else 0.0
        self.forcing = max(self.forcing, rate_of_angles(self.problem, math.inf, self.x))
        self.phi = self.problem.observe(self.problem.theta, self.x)[:, None]
        self.means = self.phi
        self.far = 1e12 * (1 + float(self.problem.starts.abs().max()))
        self.caution, self.rounds, self.gap, self.ringing = 1, 0, 0.0, 0.0
        self.clocks = clocks_of(self.problem, self.x)
        self.wanders: Tensor | bool = False  # coordinates that were found to have no stationary law
        self.rang: Tensor | bool = False  # and those that keep their phase

    def _random(self, draw: Any, *shape: int) -> Tensor:
        generator = torch.Generator().manual_seed(derive(self.key, f"draw {self.rounds}"))
        return draw(shape, generator=generator, device="cpu").to(self.x)

    def spread(self) -> None:
        """Part paths that no noise would: those of an ODE, and the phases of a clock."""
        if self.problem.silent:
            size = torch.maximum(self.x.abs(), self.problem.starts.abs().mean(0))
            size = torch.where(size > 0, size, float(size.max()) or 1)
            self.x = self.x + 1e-3 * size * self._random(torch.randn, *self.x.shape)
        if self.clocks.any():
            x = spread(self.problem, self.x, self.clocks, self.elapsed / 64)
            if x is None:
                raise _Trouble(DRIFTS.format(self.elapsed))
            self.x = x

    def stable_step(self) -> float:
        rates = rates_at(self.problem, 0.0, self.x)
        self.scales["typical"] = max(rates.typical, self.forcing)
        self.scales["fastest"] = max(rates.fastest, self.scales["fastest"] * bool(self.period))
        rate = max(2 * self.scales["typical"], self.scales["fastest"]) or 1
        step = 1 / (self.caution * fineness(self.problem) * rate)
        if self.problem.linear is not None:  # each new step costs its matrices
            step = 2.0 ** round(math.log2(step))
        return self.problem.dt or step

    def _round(self, step: float, *, strict: bool) -> tuple[Tensor, Tensor]:
        """The states at the ends of some blocks, and the blocks' means of x, x² and φ."""
        self.rounds += 1
        readout, problem = BlockMoments(self.gap, _SNAPSHOTS), self.problem
        own = replace(self.simulation.plain(), stepper=scheme(problem, step), readout=readout)
        paths = Paths(derive(self.key, f"round {self.rounds}"), 0, len(self.x))
        walker = Walker(own, own.program())
        readings = walker.walk(problem.theta, self.x, paths, strict=strict, clock=self.elapsed)
        states, means = readout(problem.theta, readings, problem.zero).values()
        # Thrown starts are probes for other basins, and those that the step cannot carry, or that
        # run away, are of no account: no estimate is made from this ensemble until it has settled.
        kept = strict | (states.abs() < self.far).all(2).all(1)
        if (
            not strict and kept.any() and not problem.dt
        ):  # too long a step has attractors of its own
            kept[kept.clone()] = local_rates(problem, 0.0, states[kept, -1]) * step < 2.5
        if kept.sum() < max(4, problem.few(self.paths) / 16):
            raise _Trouble(DRIFTS.format(self.elapsed))
        states, means = states[kept], means[kept]
        # Going on from different times spreads the paths over the phases of an oscillation.
        last = (self._random(torch.rand, len(states)) * _SNAPSHOTS / 4).long()
        self.x = states[torch.arange(len(states), device=last.device), -1 - last]
        self.elapsed += _SNAPSHOTS * self.gap
        self.means, self.phi = means, means[..., 2 * problem.size :]
        if strict and not self.phi.isfinite().all():
            raise DivergenceError("the observable is not finite on some paths; check its domain")
        return states, means

    def settle(
        self, memory: float = 0.0, step: float | None = None, longest: float = math.inf
    ) -> float:
        """Run for ever longer rounds until one shows a stationary law. Returns its memory.

        `memory` is a guess. A fixed `step` is for an ensemble with thrown paths.
        """
        problem, thrown, size = self.problem, step is not None, self.problem.size
        step = step or self.stable_step()
        self.gap = problem.timeline.whole(max(memory / 8, 2 * step))
        memory_of_phi, averaged = math.inf, torch.tensor(0)
        while True:
            step = step if thrown else min(self.stable_step(), self.gap)
            if float(self.x.abs().max()) > self.far:
                raise _Trouble(DRIFTS.format(self.elapsed))
            try:
                states, means = self._round(step, strict=not thrown)
            except DivergenceError as error:
                if self.caution >= 16 or problem.dt:
                    raise escape(error, self.simulation) from error
                self.caution *= 2
                continue
            phi = problem.observe(problem.theta, states.flatten(0, 1)).unflatten(
                0, states.shape[:2]
            )
            series = torch.cat([states * (self.clocks == 0), phi.nan_to_num(0, 0, 0)], 2).double()
            (lags, swings), drifts = settling.correlations(series), settling.drifts(series)
            # One round can pass by a chance fit of its blocks to a period, so ask it of three.
            sums = means.double().nan_to_num(0, 0, 0)
            passes = settling.averages_settle(sums) | settling.averages_agree(
                sums, torch.cat([states, states.square(), series[..., size:]], 2)
            )
            passes = torch.cat([passes[:size] & passes[size : 2 * size], passes[2 * size :]])
            averaged = (averaged + 1) * passes
            rings = ((lags > 12) | (self.rang & (lags > 3))) & (averaged >= 3)
            lags = torch.where(rings, 3, lags)
            swings[:size] = False  # it is the observable's correlations that a window cuts off
            self.ringing = self.gap * float(torch.where(rings, 12, 1.5 * lags * swings).max())
            # Paths that share a phase move as one, which is no drift of their averages.
            blocks = torch.cat([means[..., :size] * (self.clocks == 0), self.phi], 2).double()
            if (averaged >= 3).any():
                drifts &= (averaged < 3) | settling.shifts(blocks.nan_to_num(0, 0, 0), series)
            settled, adrift = (lags <= 12) & ~drifts, drifts | self.wanders
            if settled.all():
                self.rang = rings
                return max(1, int(lags.max())) * self.gap
            if not settled[size:].all():
                memory_of_phi = math.inf
            elif (settled | adrift).all():
                # An angle may wander for ever, and do no harm if the observable is blind to it.
                memory_of_phi = min(memory_of_phi, max(1, int(lags[settled].max())) * self.gap)
                if self.gap > 32 * memory_of_phi and not settling.keeps_offsets(self.phi).any():
                    self.wanders = adrift
                    return memory_of_phi
            steps = 2 * _SNAPSHOTS * self.gap / step
            if steps > limits.MIXING_STEPS or (self.gap > longest and math.isinf(memory_of_phi)):
                raise _Trouble((DRIFTS if drifts.any() else UNMIXED).format(self.elapsed))
            self.gap *= 2

    def throw(self) -> None:
        """Throw half the paths far and wide. Paths from one start cannot know of a second well."""
        problem, x = self.problem, self.x
        reach = torch.logspace(-1, 5, len(x), base=2).to(x)[:, None] * x.square().mean(0).sqrt()
        thrown = x + reach * self._random(torch.randn, *x.shape)
        if not problem.additive:  # where the noise dies at zero, the other sign is another world
            at_zero = problem.g(problem.theta, problem.zero, torch.zeros_like(x[:2]))[0]
            crosses = at_zero.reshape(problem.size, -1).abs().sum(1) > 0
            thrown = torch.where(crosses, thrown, thrown.abs() * x.sign())
        self.x = torch.cat([x[::2], torch.where(self.clocks != 0, x, thrown)[1::2]])
        self.far = min(self.far, 1e6 * float(x.abs().max() + 1))

    def mingled(self, memory: float) -> tuple["_Ensemble", float]:
        """A copy that has settled again with half its paths thrown, and its memory.

        Raises if some of them stay elsewhere. If they are only slow to come home, this is kept.
        """
        other = copy.copy(self)
        other.scales, step = self.scales.copy(), self.stable_step()
        other.throw()
        # With no noise, paths that are still apart after a while will stay so.
        try:
            other.settle(
                memory, step, 8 * max(memory, self.gap) if self.problem.silent else math.inf
            )
        except _Trouble:
            if settling.strays_move_on(other.means.double(), self.means.double()):
                return self, memory
            raise
        other.x = other.x[torch.arange(len(self.x), device=self.x.device) % len(other.x)]
        other.far = self.far
        return other, max(memory, other.settle(memory))


def mix(simulation: Simulation, key: int) -> Mixing:
    ensemble, problem = _Ensemble(simulation, key), simulation.problem
    trouble, caveat, memory = "", "", math.inf
    try:
        ensemble.spread()
        memory = ensemble.settle()
        try:
            ensemble, memory = ensemble.mingled(memory)
        except _Trouble:
            if problem.level is not None:  # its law would not be the one that the other levels have
                raise
            caveat = ELSEWHERE
    except _Trouble as error:
        trouble = str(error)
    scales, x = ensemble.scales, ensemble.x
    scales["typical"] = max(scales["typical"], 1 / memory)
    scales["fastest"] *= ensemble.caution
    scales["radius"] = float(x.norm(dim=1).mean()) or 1.0
    flux = problem.drift(problem.theta, problem.zero, x).norm(dim=1).mean()
    scales["speed"] = float(flux) / scales["radius"]
    return Mixing(
        trouble=trouble,
        caveat=caveat,
        memory=memory,
        ringing=ensemble.ringing,
        elapsed=ensemble.elapsed,
        scales=scales,
        centre=ensemble.phi.double().mean((0, 1)).tolist(),
        pool=[] if trouble else x.tolist(),
    )
