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
from torchsens.model import USER_ERRORS
from torchsens.programs.base import State
from torchsens.programs.readouts import Readout
from torchsens.sampling.paths.differences import HadamardDifferences
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.simulation import OutOfTime
from torchsens.sampling.tallies.moments import Tally


class BatchShare(NamedTuple):
    """One sampler's paths in a shared batch."""

    sampler: Sampler  # `HadamardDifferences`, or of the value alone
    paths: Paths

    @property
    def rows(self) -> int:
        return self.sampler.walks * self.paths.size


class SharedOutcome(NamedTuple):
    """The outcome of a shared batch."""

    tallies: Sequence[Tally] = ()  # one for each part, or none
    readout: Readout | None = None  # of the shortened paths, if time ran out
    late: bool = False  # whether time ran out, so that the tallies are of shorter paths
    too_large: bool = False  # whether paths of the first part blew up, and none of the last
    lost: int = 0  # path-steps spent on paths that did not finish

    @staticmethod
    def among(ranks: list["SharedOutcome"]) -> "SharedOutcome":
        """Merge the outcomes of all the ranks. There are tallies only if every rank has them."""
        whole = all(drawn.tallies for drawn in ranks)
        by_part = zip(*(drawn.tallies for drawn in ranks))
        tallies = [sum(by_rank, Tally()) for by_rank in by_part] * whole
        late = any(drawn.late for drawn in ranks)
        too_large = any(drawn.too_large for drawn in ranks)
        return SharedOutcome(
            tallies, ranks[0].readout, late, too_large, sum(drawn.lost for drawn in ranks)
        )


class SharedBatch:
    def __init__(self, parts: list[BatchShare]) -> None:
        """The parts must have the same key, stepper and readout."""
        self.parts, self.leader = parts, parts[0].sampler
        self.rows = sum(part.rows for part in parts)

    def fits(self) -> bool:
        """Whether the parts can run as one batch."""
        leader = self.leader
        return (
            isinstance(leader, HadamardDifferences)
            and leader.backend == "torch"
            and self.rows <= leader.batch()
        )

    def draw(self) -> SharedOutcome:
        """Run the batch. A failure gives no tallies; each sampler can then run alone to see why."""
        meter, readout = self.leader.simulation.meter, self.leader.readout
        if not self.rows:
            return SharedOutcome([Tally()] * len(self.parts))
        before = meter.steps
        try:
            blocks, numbers = self._walk()
            late, cut = len(blocks) < len(readout.legs), readout.cut(len(blocks))
            tallies = self._tallies(blocks, numbers, cut, meter.steps - before) if cut else []
        except USER_ERRORS as error:
            rows = error.rows if isinstance(error, DivergenceError) else ()
            last_part_is_finite = bool(rows) and max(rows) < self.rows - self.parts[-1].rows
            too_large = last_part_is_finite and min(rows) < self.parts[0].rows
            return SharedOutcome(too_large=too_large, lost=meter.steps - before)
        return SharedOutcome(
            tallies, cut if late else None, late, lost=(meter.steps - before) * late
        )

    def _shifts(self, part: BatchShare) -> Tensor:
        """Each row's bumps, (rows, entries): the plus sides, and then the minus sides."""
        sampler, paths = part
        if not isinstance(sampler, HadamardDifferences) or not paths.size:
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

        def take(count: int) -> State:
            nonlocal first
            first += count
            return {name: sample[first - count : first] for name, sample in samples.items()}

        for part in self.parts:
            sampler, paths = part
            if not paths.size:
                tallies.append(Tally())
                continue
            part_samples = take(paths.size)
            if isinstance(sampler, HadamardDifferences):
                part_samples = sampler.paired(sampler.signs(paths), part_samples, take(paths.size))
            tallies.append(sampler.tallied(part_samples, paths, steps * part.rows // self.rows))
        return tallies
