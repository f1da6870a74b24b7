"""A long-time average by a tangent or an adjoint, whose weight forgets after a window."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsens.driving.call import Call
from torchsens.driving.rounds import FIRST_ROUND, sampler_of
from torchsens.driving.settings import describe
from torchsens.errors import warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.long_time.averaging import Averaging, Verdict
from torchsens.long_time.windows import Ladder, judge
from torchsens.planning.tuning import probes_for
from torchsens.problem import Wrt
from torchsens.programs.readouts import Readout, WindowedAverage
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import Watch, round_up
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.summary import Summary, gradient_of, worst

_STIFFENINGS = 3  # how often a slipping spring is made stronger because of its tails


class Windowed(Averaging):
    """All the ladder's windows from one run. With no weight, this is the plain average."""

    def __init__(self, call: Call, simulation: Simulation, ladder: Ladder) -> None:
        super().__init__(call, simulation)
        self.ladder, self.stiffenings, self._heavy = ladder, 0, False
        rival = isinstance(simulation.estimator, Pathwise) and call.arguments.estimator is None
        self.kind = "slipping " if simulation.slip else "pathwise " if rival else ""
        self._samplers: dict[Key, Sampler] = {}

    def _sampler(self, kind: str, factor: int, readout: Readout, wrt: Wrt) -> tuple[Key, Sampler]:
        simulation = replace(self.at(factor), readout=readout)
        lengths = {"step": simulation.stepper.step, "block": readout.legs[0].duration}
        key = Key.of(simulation.problem, self.kind + kind, self.stiffenings or None, **lengths)
        if key not in self._samplers:
            paths = simulation.problem.pilot_paths(FIRST_ROUND)
            self._samplers[key] = sampler_of(self.call, simulation, wrt, paths)
        return key, self._samplers[key]

    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        return self._sampler("average", factor, self.ladder.readout(), self.wrt)

    def _is_heavy(self, tally: Tally, row: int) -> bool:
        """A pilot is too short to see the tails that make a slipping spring too weak."""
        watched = self.simulation.slip and self.stiffenings < _STIFFENINGS
        return bool(watched and gradient_of(tally.dominated[row]).any())

    def judge(self, tally: Tally, tol: Tensor) -> Verdict:
        verdict = judge(self.ladder, tally, tol)
        self._heavy = self._is_heavy(tally, min(2, self.ladder.rungs - 1))
        # Longer windows are expensive, so a small first round is not enough to call for them.
        early = self.ladder.given is None and tally.paths < self.simulation.problem.pilot_paths(512)
        early &= worst(tally.stderr[verdict.row] / tol) > 1
        return verdict._replace(fits=(verdict.fits or early) and not self._heavy)

    def adjust(self, verdict: Verdict, tol: Tensor) -> bool:
        if self._heavy:
            slip, strength = 2 * self.simulation.slip, 1.5 * self.simulation.strength
            self.simulation = replace(self.simulation, slip=slip, strength=strength)
            self.stiffenings += 1
            return True
        ladder, wider = self.ladder, self.ladder.widened()
        if wider is None and ladder.given is not None:
            warn(
                f"window={ladder.times[ladder.given]:.3g} is too short: longer windows differ from "
                f'it by {worst(verdict.bias):.2g}, which is counted in the error; use window="auto"'
            )
        elif wider is None:
            self.trouble = (
                f"the gradient shows no plateau up to a window of {ladder.times[-1]:.3g}: the "
                "model responds more slowly than its correlations suggest; set a longer window"
            )
        self.ladder = wider or ladder
        return wider is not None

    def _windows(self) -> list[float]:
        """Of the rows of the tally."""
        return self.ladder.times

    def details(self, tally: Tally, verdict: Verdict) -> dict[str, Any]:
        sampler, windows = self.sampler()[1], self._windows()
        duration = sampler.readout.duration  # type: ignore[attr-defined]
        settings = describe(sampler) | {"duration": duration}
        if not self.ladder.weighted:
            return {"settings": settings}
        by_window = {
            window: self.call.estimate(Summary.of(tally, row), tally.paths, sampler.backend)
            for row, window in enumerate(windows)
        }
        return {"settings": settings | {"window": windows[verdict.row]}, "by_window": by_window}


class OneWindow(Windowed):
    """For many entries. An adjoint pays for each window, so a few `probes` compare the windows."""

    def __init__(self, call: Call, simulation: Simulation, ladder: Ladder, probes: Wrt) -> None:
        super().__init__(call, simulation, ladder)
        self.probes, self.probed = probes, Tally()
        self.rung = self._wanted = 2 if ladder.given is None else ladder.given

    def _windows(self) -> list[float]:
        return [self.ladder.times[self.rung]]

    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        ladder = self.ladder
        window = min(8, ladder.windows[self.rung])
        block = ladder.times[self.rung] / window
        lead = max(2 * window, round(ladder.block * ladder.lead / 4 / block))
        kept = max(12 * window, 2 * round(ladder.block * ladder.kept / 2 / block))
        readout = WindowedAverage(block, lead, kept, [window])
        return self._sampler("one window", factor, readout, self.wrt)

    def extend(self, paths: int, coarse: int, watch: Watch) -> tuple[Tally, Tally]:
        key, sampler = self._sampler("windows", 1, self.ladder.readout(), self.probes)
        self.probed = self.call.run.extend(key, sampler, round_up(paths / 8, 64))
        return super().extend(paths, coarse, watch)

    def judge(self, tally: Tally, tol: Tensor) -> Verdict:
        # Each entry's bias is taken to be the probes', in proportion to its own spread.
        spread = tally.variance[0].sqrt()
        shares = (spread / gradient_of(spread).square().mean(-1, True).sqrt()).nan_to_num(0)
        found = judge(self.ladder, self.probed, gradient_of(tol / shares).amin(1, True), self.rung)
        bias = shares * gradient_of(found.bias).square().mean(-1, True).sqrt()
        bias[:, 0], self._wanted = 0, found.row if found.fits else self.rung
        self._heavy = self._is_heavy(self.probed, self.rung) or self._is_heavy(tally, 0)
        return Verdict(0, bias, found.fits and found.row == self.rung and not self._heavy)

    def adjust(self, verdict: Verdict, tol: Tensor) -> bool:
        if self._wanted != self.rung and not self._heavy:
            self.rung = self._wanted
            return True
        self.rung = self.rung if self._heavy or self.ladder.given is not None else 2
        return super().adjust(verdict, tol)


def windowed(call: Call, simulation: Simulation, window: float | None) -> Windowed:
    weighted = bool(simulation.estimator and simulation.estimator.weighted and call.followed.size)
    law = simulation.problem.found.equilibrium
    memory = law.memory
    # Where correlations swing, two short windows can agree by chance, and hide their bias.
    if weighted:
        memory = max(memory, law.ringing)
    if simulation.slip:  # its variance is so low that a window with less bias is worth having
        memory = max(memory, 1.5 * law.memory)
    ladder = Ladder.build(memory, Averaging.unit(call, simulation), window, weighted)
    ladder = replace(ladder, block=simulation.problem.timeline.whole(ladder.block))
    if isinstance(simulation.estimator, FiniteDifference):  # the bumped models must settle too
        ladder = replace(ladder, lead=ladder.lead * 2)
    if weighted and (probes := probes_for(call, simulation)):
        return OneWindow(call, simulation, ladder, probes)
    return Windowed(call, simulation, ladder)
