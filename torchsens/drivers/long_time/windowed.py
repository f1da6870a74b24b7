"""A long-time average by a tangent or an adjoint, whose weight forgets after a window."""

from dataclasses import replace
from typing import Any

import torch

from torchsens.drivers.long_time.averaging import Averaging
from torchsens.drivers.long_time.windows import WindowChoice, WindowLadder, choose_window
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.model import Wrt
from torchsens.programs.readouts import Readout, WindowedAverage
from torchsens.sampling.call.call import Call
from torchsens.sampling.call.sampler_choice import FIRST_ROUND, sampler_for_call
from torchsens.sampling.call.settings import describe
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.error_budget import Approximation, Bias, Exhausted, Unbounded
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.run import round_up
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, gradient_of, worst
from torchsens.sampling.tallies.moments import Tally
from torchsens.warmup.tuning import probes_for


class Windowed(Averaging):
    """All the ladder's windows from one run. With no weight, this is the plain average."""

    def __init__(self, call: Call, simulation: Simulation, ladder: WindowLadder) -> None:
        super().__init__(call, simulation)
        self.ladder = ladder
        rival = isinstance(simulation.estimator, Pathwise) and call.arguments.estimator is None
        self.kind = "slipping " if simulation.slip else "pathwise " if rival else ""
        self.approximations.insert(1, WindowBias(self))
        self._samplers: dict[Key, Sampler] = {}
        self._judged: tuple[Tally, torch.Tensor, WindowChoice] | None = None

    def _sampler(
        self, kind: str, simulation: Simulation | None, readout: Readout, wrt: Wrt
    ) -> tuple[Key, Sampler]:
        simulation = replace(simulation or self.simulation, readout=readout)
        step, block = simulation.stepper.step, readout.legs[0].duration
        key = Key.of(simulation.problem, self.kind + kind, step=step, block=block)
        if key not in self._samplers:
            paths = simulation.problem.pilot_paths(FIRST_ROUND)
            self._samplers[key] = sampler_for_call(self.call, simulation, wrt, paths)
        return key, self._samplers[key]

    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        return self._sampler("average", simulation, self.ladder.readout(), self.wrt)

    @property
    def verdict(self) -> WindowChoice:
        if not (self._judged and self._judged[0] is self.tally and self._judged[1] is self.tol):
            self._judged = self.tally, self.tol, self._judge()
        return self._judged[2]

    @property
    def row(self) -> int:
        return self.verdict.row

    def _judge(self) -> WindowChoice:
        tally, verdict = self.tally, choose_window(self.ladder, self.tally, self.tol)
        # Longer windows are expensive, so a small first round is not enough to call for them.
        early = self.ladder.given is None and tally.paths < self.simulation.problem.pilot_paths(512)
        early &= worst(tally.stderr[verdict.row] / self.tol) > 1
        return verdict._replace(fits=verdict.fits or early)

    def widen(self) -> None:
        """Move to longer windows, or raise `Exhausted` if there are none to move to."""
        ladder = self.ladder
        if ladder.given is not None:
            raise Exhausted(
                f"window={ladder.times[ladder.given]:.3g} is too short: longer windows differ from "
                f"it by {worst(self.verdict.bias):.2g}, which is counted in the error; use "
                'window="auto"'
            )
        if (wider := ladder.widened()) is None:
            raise Unbounded(
                f"the gradient shows no plateau up to a window of {ladder.times[-1]:.3g}: the "
                "model responds more slowly than its correlations suggest; set a longer window"
            )
        self.ladder = wider

    def _windows(self) -> list[float]:
        """The window of each row of the tally."""
        return self.ladder.times

    def details(self) -> dict[str, Any]:
        sampler, windows, tally = self.sampler()[1], self._windows(), self.tally
        duration = sampler.readout.duration  # type: ignore[attr-defined]
        settings = describe(sampler) | {"duration": duration}
        if not self.ladder.weighted:
            return {"settings": settings}
        by_window = {
            window: self.call.estimate(Summary.of(tally, row), tally.paths, sampler.backend)
            for row, window in enumerate(windows)
        }
        return {"settings": settings | {"window": windows[self.row]}, "by_window": by_window}


class OneWindow(Windowed):
    """One window for many entries, as an adjoint pays for each. A few `probes` compare them all."""

    def __init__(
        self, call: Call, simulation: Simulation, ladder: WindowLadder, probes: Wrt
    ) -> None:
        super().__init__(call, simulation, ladder)
        self.probes, self.probed = probes, Tally()
        self.rung = self._wanted = 2 if ladder.given is None else ladder.given

    def _windows(self) -> list[float]:
        return [self.ladder.times[self.rung]]

    def sampler(self, simulation: Simulation | None = None) -> tuple[Key, Sampler]:
        ladder = self.ladder
        window = min(8, ladder.windows[self.rung])
        block = ladder.times[self.rung] / window
        lead = max(2 * window, round(ladder.block * ladder.lead / 4 / block))
        kept = max(12 * window, 2 * round(ladder.block * ladder.kept / 2 / block))
        readout = WindowedAverage(block, lead, kept, [window])
        return self._sampler("one window", simulation, readout, self.wrt)

    def extend(self, paths: int) -> Tally:
        key, sampler = self._sampler("windows", None, self.ladder.readout(), self.probes)
        self.probed = self.run.extend(key, sampler, round_up(paths / 8, 64))
        return super().extend(paths)

    def _judge(self) -> WindowChoice:
        # Each entry's bias is taken to be the probes', in proportion to its own spread.
        spread = self.tally.variance[0].sqrt()
        shares = (spread / gradient_of(spread).square().mean(-1, True).sqrt()).nan_to_num(0)
        tol = gradient_of(self.tol / shares).amin(1, True)
        choice = choose_window(self.ladder, self.probed, tol, self.rung)
        bias = shares * gradient_of(choice.bias).square().mean(-1, True).sqrt()
        bias[:, 0], self._wanted = 0, choice.row if choice.fits else self.rung
        return WindowChoice(0, bias, choice.fits and choice.row == self.rung)

    def widen(self) -> None:
        if self._wanted != self.rung:
            self.rung = self._wanted
        else:
            super().widen()
            self.rung = 2


class WindowBias(Approximation):
    """The window's bias, which longer windows on the same paths measure."""

    def __init__(self, study: Windowed) -> None:
        self.study = study

    def bias(self) -> Bias:
        verdict = self.study.verdict
        return Bias(verdict.bias, torch.zeros_like(verdict.bias), verdict.fits)

    def tighten(self) -> None:
        self.study.widen()
        self.study.draw()


def windowed(call: Call, simulation: Simulation, window: float | None) -> Windowed:
    """The study of a simulation, with a ladder of windows that suits the model's memory."""
    weighted = bool(simulation.estimator and simulation.estimator.weighted and call.followed.size)
    law = simulation.problem.found.equilibrium
    memory = law.memory
    # Where correlations oscillate, two short windows can agree by chance, and hide their bias.
    if weighted:
        memory = max(memory, law.ringing)
    if simulation.slip:  # its variance is so low that a window with less bias is worth having
        memory = max(memory, 1.5 * law.memory)
    ladder = WindowLadder.build(memory, Averaging.unit(call, simulation), window, weighted)
    ladder = replace(ladder, block=simulation.problem.timeline.whole(ladder.block))
    if isinstance(simulation.estimator, FiniteDifference):  # the bumped models must settle too
        ladder = replace(ladder, lead=ladder.lead * 2)
    begun = Key.of(simulation.problem, "average", step=simulation.stepper.step, block=ladder.block)
    if weighted and (probes := probes_for(call, simulation)) and not call.run.has_paths(begun, 1):
        return OneWindow(call, simulation, ladder, probes)
    return Windowed(call, simulation, ladder)
