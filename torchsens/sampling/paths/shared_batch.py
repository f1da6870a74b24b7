"""Run the paths of several bumps, and those with none, as the rows of one batch.

On the torch backend a step of a few dozen paths is half overhead, which they then pay once. Each
path has the start and the noise that it would have in a batch of its own sampler.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.model import FAILURES
from torchsens.programs.base import State
from torchsens.programs.readouts import Readout
from torchsens.sampling.paths.differences import BySigns
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import OutOfTime
from torchsens.sampling.tallies.moments import Tally


class BatchShare(NamedTuple):
    sampler: Sampler  # `BySigns`, or of the value alone
    paths: Paths

    @property
    def rows(self) -> int:
        return self.sampler.walks * self.paths.size


class Drawn(NamedTuple):
    tallies: Sequence[Tally] = ()  # one for each part, or none
    readout: Readout | None = None  # that they are of, if they are late
    late: bool = False  # whether time ran out, so that they are of shorter paths
    too_large: bool = False  # whether paths of the first part blew up, and none of the last
    lost: int = 0  # path-steps that are in no whole path

    @staticmethod
    def among(ranks: list["Drawn"]) -> "Drawn":
        whole = all(own.tallies for own in ranks)
        tallies = [sum(own, Tally()) for own in zip(*(own.tallies for own in ranks))] * whole
        late, too_large = any(own.late for own in ranks), any(own.too_large for own in ranks)
        return Drawn(tallies, ranks[0].readout, late, too_large, sum(own.lost for own in ranks))


class SharedBatch:
    def __init__(self, parts: list[BatchShare]) -> None:
        """All have one key, one stepper and one readout."""
        self.parts, self.leader = parts, parts[0].sampler
        self.rows = sum(part.rows for part in parts)

    def fits(self) -> bool:
        leader = self.leader
        return (
            isinstance(leader, BySigns)
            and leader.backend == "torch"
            and self.rows <= leader.batch()
        )

    def draw(self) -> Drawn:
        """If it fails, there are no tallies, and each sampler may find out why by itself."""
        meter, readout = self.leader.simulation.meter, self.leader.readout
        if not self.rows:
            return Drawn([Tally()] * len(self.parts))
        before = meter.steps
        try:
            blocks, numbers = self._walk()
            late, cut = len(blocks) < len(readout.legs), readout.cut(len(blocks))
            tallies = self._tallies(blocks, numbers, cut, meter.steps - before) if cut else []
        except FAILURES as error:
            rows = error.rows if isinstance(error, DivergenceError) else ()
            spared = bool(rows) and max(rows) < self.rows - self.parts[-1].rows
            too_large = spared and min(rows) < self.parts[0].rows
            return Drawn(too_large=too_large, lost=meter.steps - before)
        return Drawn(tallies, cut if late else None, late, lost=(meter.steps - before) * late)

    def _shifts(self, part: BatchShare) -> Tensor:
        """(rows, entries): those of the plus sides, and then of the minus sides."""
        sampler, paths = part
        if not isinstance(sampler, BySigns) or not paths.size:
            return sampler.problem.zero.new_zeros(part.rows, self.leader.wrt.size)
        shifts = sampler.signs(paths) * sampler.bumps
        return torch.cat([shifts, -shifts])

    def _walk(self) -> tuple[list[State], Tensor]:
        """The readings of the blocks that there was time for, and the numbers of the paths."""
        theta, parts = self.leader.problem.theta, [part for part in self.parts if part.rows]
        numbers = [
            number
            for sampler, (_, first, size) in parts
            for number in [*range(first, first + size)] * sampler.walks
        ]
        first = min(numbers)
        span = Paths(parts[0].paths.key, first, max(2, max(numbers) + 1 - first))
        rows = torch.tensor(numbers, device=self.leader.problem.zero.device) - first
        bumps, blocks = torch.cat(list(map(self._shifts, parts))), list[State]()
        with suppress(OutOfTime):
            x = self.leader.starts(theta, span)[rows]
            for block in self.leader.walker.readings(theta, x, span, bumps=bumps, rows=rows):
                blocks.append(block)
        return blocks, rows + first

    def _tallies(
        self, blocks: list[State], numbers: Tensor, readout: Readout, steps: int
    ) -> list[Tally]:
        readings = self.leader.walker.joined(blocks[: len(readout.legs)], numbers)
        samples = readout(self.leader.problem.theta, readings, self.leader.centre)
        tallies, first = [], 0

        def taken(count: int) -> State:
            nonlocal first
            first += count
            return {name: own[first - count : first] for name, own in samples.items()}

        for part in self.parts:
            sampler, paths = part
            if not paths.size:
                tallies.append(Tally())
                continue
            own = taken(paths.size)
            if isinstance(sampler, BySigns):
                own = sampler.paired(sampler.signs(paths), own, taken(paths.size))
            tallies.append(sampler.tallied(own, paths, steps * part.rows // self.rows))
        return tallies
