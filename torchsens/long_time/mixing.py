"""Bring an ensemble to its stationary law, and measure how long the law takes to forget."""

import math
from dataclasses import replace
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.long_time.clocks import clocks_of, spread
from torchsens.pilots.rates import rates_at
from torchsens.pilots.survey import Scales, family, roam
from torchsens.programs.readouts import Leg
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.walker import Walker, derive

_PATHS, _SNAPSHOTS = 1024, 32
_FORGOTTEN = 0.1  # a correlation below this
_SIGNIFICANT = 5.0  # standard errors

DRIFTS = (
    "the statistics still drift after a time of {:.3g}, so the model may have no stationary law; "
    "use `sensitivity` with a finite T"
)
UNMIXED = (
    "the paths have not mixed after a time of {:.3g}: they remember where they began, as between "
    "deep wells or separate attractors; use more noise, or `sensitivity` with a finite T"
)


class Mixing(TypedDict):
    trouble: str  # why there is no stationary answer, if there is none
    memory: float  # the lag past which every correlation is small
    elapsed: float
    scales: Scales
    centre: list[float]
    pool: list[Any]  # states drawn from the stationary law


class _Trouble(Exception):
    pass


def _memory(series: Tensor) -> Tensor:
    """For each column of (paths, snapshots, columns), the lag from which it stays uncorrelated."""
    centred = series - series.mean(0)
    spectrum = torch.fft.rfft(centred, 2 * _SNAPSHOTS, dim=1).abs().square().mean(0)
    lags = torch.arange(_SNAPSHOTS // 2 + 1, device=series.device)[:, None]
    covariance = torch.fft.irfft(spectrum, dim=0)[: len(lags)] / (_SNAPSHOTS - lags)
    # A column that has collapsed to a point has nothing to remember.
    varies = covariance[0] > 1e-11 * series.square().mean((0, 1)) + 1e-60
    remembers = (covariance.abs() > _FORGOTTEN * covariance[0]) & varies
    return ((lags + 1) * remembers).amax(0)


def _drifts(series: Tensor) -> Tensor:
    """For each column, whether its mean or spread differs between the two halves of the time."""
    centred = series - series.mean((0, 1))
    early, late = torch.stack([centred, centred.square()]).chunk(2, 2)
    change = (late - early).mean(2)
    rounding = 1e-6 * series.abs().mean((0, 1))
    error = change.std(1) / math.sqrt(len(series)) + torch.stack([rounding, rounding.square()])
    return (change.mean(1).abs() > _SIGNIFICANT * error).any(0)


class _Ensemble:
    def __init__(self, simulation: Simulation, key: int) -> None:
        self.simulation, self.problem, self.key = simulation, simulation.problem, key
        self.scales, self.x, self.elapsed = roam(simulation, math.inf, key, _PATHS)
        self.phi = self.problem.observe(self.problem.theta, self.x)[:, None]
        self.far = 1e12 * (1 + float(self.problem.starts.abs().max()))
        self.caution, self.rounds = 1, 0
        self.clocks = clocks_of(self.problem, self.x)
        self.wanders: Tensor | bool = False  # coordinates that were found to have no stationary law

    def spread_clocks(self) -> None:
        if self.clocks.any():
            x = spread(self.problem, self.x, self.clocks, self.elapsed / 64)
            if x is None:
                raise _Trouble(DRIFTS.format(self.elapsed))
            self.x = x

    def stable_step(self, x: Tensor) -> float:
        rates = rates_at(self.problem, 0.0, x)
        self.scales["typical"], self.scales["fastest"] = rates
        fineness = self.caution * (1 if self.problem.additive else 8)
        return 1 / (fineness * (max(2 * rates.typical, rates.fastest) or 1))

    def _snapshots(self, x: Tensor, step: float, gap: float, *, strict: bool) -> Tensor:
        self.rounds += 1
        plain = replace(self.simulation.plain(gap), stepper=family(self.problem)(step))
        paths, legs = Paths(derive(self.key, f"round {self.rounds}"), 0, len(x)), [Leg(0, gap)]
        walker = Walker(plain, plain.program())
        return walker.walk(
            self.problem.theta, x, paths, legs=legs * _SNAPSHOTS, strict=strict, clock=self.elapsed
        )["x"]

    def settle(self, step: float | None = None) -> float:
        """Run for ever longer rounds until one shows a stationary law. Returns its memory."""
        scattered = step is not None
        gap = step = step or self.stable_step(self.x)
        memory_of_phi = math.inf
        while True:
            if not scattered:
                step = min(self.stable_step(self.x), gap)
            if float(self.x.abs().max()) > self.far:
                raise _Trouble(DRIFTS.format(self.elapsed))
            try:
                states = self._snapshots(self.x, step, gap, strict=not scattered)
            except DivergenceError:
                if self.caution >= 16:
                    raise
                self.caution *= 2
                continue
            # Scattered starts are probes for other basins, and those that the step cannot carry
            # are of no account: no estimate is made from this ensemble until it has settled.
            states = states[states.isfinite().all(2).all(1)]
            if len(states) < self.problem.few(_PATHS) / 16:
                raise _Trouble(DRIFTS.format(self.elapsed))
            self.x, self.elapsed = states[:, -1], self.elapsed + _SNAPSHOTS * gap
            phi = self.problem.observe(self.problem.theta, states.flatten(0, 1))
            self.phi = phi.unflatten(0, states.shape[:2])
            if not (scattered or self.phi.isfinite().all()):
                raise DivergenceError(
                    "the observable is not finite on some paths; check its domain"
                )
            series = torch.cat(
                [states * (self.clocks == 0), self.phi.nan_to_num(0, 0, 0)], 2
            ).double()
            memory, drifts, size = _memory(series), _drifts(series), self.problem.size
            settled = (memory <= 12) & ~drifts
            adrift = drifts | self.wanders
            if settled.all():
                return max(1, int(memory.max())) * gap
            if not settled[size:].all():
                memory_of_phi = math.inf
            elif (settled | adrift).all():
                # An angle may wander for ever, and do no harm if the observable is blind to it.
                memory_of_phi = min(memory_of_phi, max(1, int(memory[settled].max())) * gap)
                if gap > 32 * memory_of_phi and not self._keeps_offsets():
                    self.wanders = adrift
                    return memory_of_phi
            if 2 * _SNAPSHOTS * gap / step > limits.MIXING_STEPS or gap > 2**40 * step:
                raise _Trouble((DRIFTS if drifts.any() else UNMIXED).format(self.elapsed))
            gap *= 2

    def _keeps_offsets(self) -> bool:
        early, late = (half.mean(1) for half in (self.phi - self.phi.mean(0)).chunk(2, 1))
        product = (early * late).double()
        return bool((product.mean(0) > _SIGNIFICANT * product.std(0) / len(product) ** 0.5).any())

    def scatter(self) -> None:
        """Throw half the paths far and wide. Paths from one start cannot know of a second well."""
        problem, x = self.problem, self.x
        generator = torch.Generator().manual_seed(derive(self.key, "scatter"))
        normals = torch.randn(x.shape, generator=generator, device="cpu").to(x)
        reach = torch.logspace(-1, 5, len(x), base=2).to(x)[:, None] * x.square().mean(0).sqrt()
        thrown = x + reach * normals
        if not problem.additive:  # where the noise dies at zero, the other sign is another world
            at_zero = problem.g(problem.theta, problem.zero, torch.zeros_like(x[:2]))[0]
            crosses = at_zero.reshape(problem.size, -1).abs().sum(1) > 0
            thrown = torch.where(crosses, thrown, thrown.abs() * x.sign())
        self.x = torch.cat([x[::2], torch.where(self.clocks != 0, x, thrown)[1::2]])


def mix(simulation: Simulation, key: int) -> Mixing:
    ensemble, trouble, memory = _Ensemble(simulation, key), "", math.inf
    problem = simulation.problem
    try:
        ensemble.spread_clocks()
        memory = ensemble.settle()
        step = ensemble.stable_step(ensemble.x)
        ensemble.scatter()
        ensemble.settle(step)
        ensemble.x = ensemble.x[torch.arange(problem.few(_PATHS)) % len(ensemble.x)]
        memory = max(memory, ensemble.settle())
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
        memory=memory,
        elapsed=ensemble.elapsed,
        scales=scales,
        centre=ensemble.phi.double().mean((0, 1)).tolist(),
        pool=[] if trouble else x.tolist(),
    )
