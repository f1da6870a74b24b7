"""Samples of the gradient by differentiating the program, forwards or backwards."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.estimators import FiniteDifference
from torchsens.model import Wrt
from torchsens.programs.adjoint import Adjoint, as_adjoint, over_groups
from torchsens.programs.base import State
from torchsens.programs.lagged_readouts import LaggedAverage
from torchsens.programs.tangent import Tangent, primed, push_forward
from torchsens.sampling.paths.differences import differences_for
from torchsens.sampling.paths.memory import Derivatives
from torchsens.sampling.paths.sampler import BATCH_UNIT, Sampler
from torchsens.sampling.paths.walker import Tape, Walker
from torchsens.sampling.simulation import Simulation

MODES = ("auto", "tangent", "adjoint")
_SUMMED_GROUP = 16  # the fewest paths in a batch of which only the sum is wanted


class TangentSampler(Sampler):
    """Forward mode: each path carries one tangent for each direction."""

    mode = "tangent"

    def _walker(self) -> Walker:
        return Walker(self.simulation, Tangent(self.simulation.program(), self.wrt))

    def derivatives(self) -> Derivatives:
        return Derivatives(tangents=self.wrt.directions)

    def samples(self, paths: Paths) -> State:
        theta = self.problem.theta
        readings = self.walker.walk(theta, self.starts(theta, paths), paths)
        tangents = {n: readings.pop(primed(n)) for n in list(readings) if primed(n) in readings}

        if self.readout.averages:
            return self.readout.slopes(readings, tangents, self.centre)

        def read(theta: tuple[Tensor, ...], moving: State) -> tuple[State, State]:
            result = self.readout(theta, readings | moving, self.centre)
            return {"surrogate": result.pop("surrogate")}, result

        moving = {name: readings[name] for name in tangents}
        result, slopes = push_forward(read, self.wrt, theta, moving, tangents)
        return result | {"slopes": slopes["surrogate"]}


def _reads_state(simulation: Simulation) -> bool:
    """Whether Python reads the state. Its control flow cannot be mapped over groups of paths."""
    return "x" in simulation.problem.found.python_sources


class Pass(NamedTuple):
    """A batch after its forward pass."""

    readings: State
    tape: Tape


class AdjointSampler(Sampler):
    """Reverse mode. A sweep carries `columns` statistics at once: by default, all the readout's.

    A sample of the gradient is the mean over `group` paths. With no `group`, only the sum over a
    batch is wanted.
    """

    mode = "adjoint"

    def __init__(
        self, simulation: Simulation, wrt: Wrt, group: int | None, columns: int | None = None
    ) -> None:
        simulation = simulation.stating()
        self.columns = columns or simulation.readout.rows * simulation.problem.found.averaged
        cheap = wrt.size * self.columns <= 64 and not _reads_state(simulation)
        cheap &= not any(part.strategy.opaque for part in simulation.problem.found.parts)
        self.adjoint = Adjoint(simulation.program(), wrt, 1 if cheap else group)
        super().__init__(simulation, wrt)
        if self.backend == "fused":  # one path to a lane, each with a gradient of its own
            self.adjoint = Adjoint(self.adjoint.program, wrt, 1)
        self.group = self.adjoint.group or _SUMMED_GROUP

    def _walker(self) -> Walker:
        return Walker(self.simulation, self.adjoint.program, self.adjoint, self.columns)

    def derivatives(self) -> Derivatives:
        return Derivatives(columns=self.columns, group=self.adjoint.group or _SUMMED_GROUP)

    def batch(self) -> int:
        one_group = _reads_state(self.simulation) and self.adjoint.group
        return max(2, self.group) if one_group else super().batch()

    def forward(self, paths: Paths) -> Pass:
        theta, tape = self.problem.theta, Tape()
        x = self.starts(theta, paths)
        return Pass(self.walker.walk(theta, x, paths, tape=tape), tape)

    def backward(self, batch: Pass, seeds: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
        """Sweep back from `seeds`, which are (columns, rows, k).

        Returns the gradient summed over each group, (groups, entries, columns), and each path's
        gradient by its start, (paths, d, columns).
        """
        program, walker = self.adjoint.program, self.walker
        last = batch.tape[-1][-1].state
        size = len(last[program.positions[0]])
        centres = torch.atleast_2d(centre).expand(size, -1, -1)
        adjoint = self.adjoint.zeros(last, len(seeds))
        sources = self._cotangents(batch.readings, seeds, centres, len(adjoint["gradient"]))
        end = len(self.readout.legs)
        for launches in reversed(batch.tape):
            legs = launches[0].legs if launches else 1
            leg_sources, end = {n: t[:, end - legs : end] for n, t in sources.items()}, end - legs
            for name in program.moving:
                if name in program.sums:
                    adjoint[name] = leg_sources[name][:, -1]
                elif name in sources:
                    adjoint[name] = adjoint[name] + leg_sources[name][:, -1]
            for launch in reversed(launches):
                if legs > 1:
                    adjoint = walker.kernel.retrace_legs(launch, adjoint, leg_sources)
                else:
                    adjoint = walker.kernel.retrace(launch, adjoint)
                self.simulation.meter.add(0)
        gradient = adjoint["gradient"] + sources["gradient"]
        by_start = self.problem.model.layout.by_start
        starts = [by_start(adjoint[name]) for name in program.positions if self.wrt.start]
        return gradient, sum(starts) if starts else gradient.new_zeros(size, 0, len(seeds))  # type: ignore[return-value]

    def _cotangents(self, readings: State, seeds: Tensor, centre: Tensor, groups: int) -> State:
        """The cotangents of the readings, and the readout's own share of the gradient."""
        theta, wrt = self.problem.theta, self.wrt
        names = [name for name in self.adjoint.program.moving if name in readings]
        direct = bool(self.problem.phi.recording.reads & set(wrt.places))
        direct &= not isinstance(self.readout, LaggedAverage)  # its kernel evaluates φ itself

        def pull_back(readings: State, centre: Tensor) -> State:
            def surrogate(chosen: tuple[Tensor, ...], moving: State) -> Tensor:
                return self.readout(wrt.put(theta, chosen), readings | moving, centre)["surrogate"]

            moving = {name: readings[name] for name in names}
            value, transpose = torch.func.vjp(surrogate, wrt.pick(theta), moving)[:2]
            columns = [as_adjoint(*transpose(seed.expand_as(value))) for seed in seeds]
            return {name: torch.stack([c[name] for c in columns], -1) for name in columns[0]}

        return over_groups(pull_back, groups if direct else 1, readings, centre)

    def samples(self, paths: Paths) -> State:
        batch = self.forward(paths)
        result = self.readout(self.problem.theta, batch.readings, self.centre)
        shape = result["value"].shape[1:]
        seeds = torch.eye(self.columns).to(self.centre).unflatten(1, shape)
        parts = self.backward(batch, seeds, self.centre)
        grad, start = (part.transpose(1, 2).unflatten(1, shape) for part in parts)
        return result | {"grad": grad / self.group, "start": start}


def group_for(paths: int) -> int:
    """A power of two that cuts `paths` into at least 32 equal groups, and 64 if they are large."""
    largest = max(1, min(64, paths // 32), min(BATCH_UNIT, paths // 64))
    return math.gcd(paths, 2 ** int(math.log2(largest)))


def sampler_for(simulation: Simulation, wrt: Wrt, mode: str, group: int) -> Sampler:
    """The sampler that the estimator and `mode` call for. "auto" takes the cheaper mode."""
    if not wrt.directions:
        return Sampler(simulation, wrt)
    if isinstance(simulation.estimator, FiniteDifference):
        return differences_for(simulation, wrt)
    if part := simulation.problem.found.reverse_only:
        if mode == "tangent":
            raise ValueError(
                f'{part} uses an operation that has no forward derivative; use mode="auto"'
            )
        mode = "adjoint"
    mode = "tangent" if wrt.probes else mode
    if mode == "auto":
        # A tangent and a column of the adjoint cost about the same. The adjoint also pays for its
        # replay, about as much as three of them.
        columns = simulation.readout.rows * simulation.problem.found.averaged
        # Untraced, torch's forward mode is several times slower than its backward one.
        untraced = bool(simulation.problem.found.python_read) and not _reads_state(simulation)
        most_tangents = columns / 8 if untraced else columns + 3
        mode = "adjoint" if wrt.directions > most_tangents else "tangent"
    if mode == "adjoint":
        return AdjointSampler(simulation, wrt, group)
    return TangentSampler(simulation, wrt)
