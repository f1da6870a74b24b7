"""A long-time average by a tangent or an adjoint, whose weight forgets after a window."""

from dataclasses import replace
from typing import Any

from torchsens.driving import tuning
from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, worst
from torchsens.errors import warn
from torchsens.estimators import FiniteDifference, Pathwise
from torchsens.long_time.averaging import Averaging, Verdict
from torchsens.long_time.windows import Ladder, judge
from torchsens.problem.inputs import Wrt
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation


class Windowed(Averaging):
    """With no weight there is no window, and this is the plain average."""

    def __init__(
        self, call: Call, simulation: Simulation, wrt: Wrt, memory: float, window: float | None
    ) -> None:
        super().__init__(call, simulation, wrt)
        weighted = bool(simulation.estimator and simulation.estimator.weighted and wrt.size)
        self.ladder = Ladder.build(memory, self.unit(call, simulation), window, weighted)
        self.ladder = replace(
            self.ladder, block=simulation.problem.timeline.whole(self.ladder.block)
        )
        if isinstance(simulation.estimator, FiniteDifference):  # the bumped models must settle too
            self.ladder = replace(self.ladder, lead=self.ladder.lead * 2)
        rival = isinstance(simulation.estimator, Pathwise) and call.arguments.estimator is None
        self.kind = "pathwise average" if rival else "average"
        self._samplers: dict[Key, Sampler] = {}

    def sampler(self, factor: int = 1) -> tuple[Key, Sampler]:
        simulation = replace(self.at(factor), readout=self.ladder.readout())
        step, block = simulation.stepper.step, self.ladder.block
        key = Key.of(simulation.problem, self.kind, step=step, block=block)
        if key not in self._samplers:
            sampler = tuning.sampler_of(self.call, simulation, self.wrt, tuning.FIRST_ROUND)
            self._samplers[key] = sampler
        return key, self._samplers[key]

    def judge(self, tally: Tally, tol: float) -> Verdict:
        return judge(self.ladder, tally, tol)

    def adjust(self, verdict: Verdict, tol: float) -> bool:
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

    def details(self, tally: Tally, verdict: Verdict) -> dict[str, Any]:
        ladder, sampler = self.ladder, self.sampler()[1]
        settings = tuning.describe(sampler) | {"duration": ladder.kept * ladder.block}
        if not ladder.weighted:
            return {"settings": settings}
        by_window = {
            window: self.call.estimate(Summary.of(tally, row), tally.paths, sampler.backend)
            for row, window in enumerate(ladder.times)
        }
        return {
            "settings": settings | {"window": ladder.times[verdict.row]},
            "by_window": by_window,
        }
