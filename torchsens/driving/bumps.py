"""A ladder of bumps: the slope at each, and what they say together of the bias of one."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsens.driving.call import Call
from torchsens.driving.summary import Summary, aimed, debiased, resolved, worst
from torchsens.errors import DivergenceError
from torchsens.estimators import FiniteDifference
from torchsens.pilots.bumps import largest_bumps
from torchsens.problem.inputs import NOTHING, Wrt
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.differences import differences_for
from torchsens.sampling.keys import Key
from torchsens.sampling.moments import Tally
from torchsens.sampling.run import round_up
from torchsens.sampling.sampler import Sampler
from torchsens.sampling.simulation import Simulation

FIRST_DEPTH = 4  # at depth n the bumps are the largest over √2ⁿ, so each depth halves the bias
PILOT = 256
# The rungs beside the one that is kept, and their shares of its paths in a long-time average.
_SHARES = {-4: 1 / 8, -2: 1 / 4, 2: 1 / 8}


def chooses_bumps(simulation: Simulation) -> bool:
    return simulation.estimator == FiniteDifference()


class BumpLadder:
    """The estimate is the slope at `depth`. Bumps of ½, 2 and 4 times its own measure its bias."""

    def __init__(self, call: Call, simulation: Simulation, wrt: Wrt, rate: float) -> None:
        self.call, self.wrt, problem = call, wrt, simulation.problem
        largest = call.run.decide(
            Key.of(problem, "bumps"), lambda _: largest_bumps(problem, wrt, rate)
        )
        self.largest = problem.zero.new_tensor(largest)
        self.depth = FIRST_DEPTH
        # Below this, rounding would be a large part of a difference.
        self.deepest = FIRST_DEPTH + round(-0.9 * math.log2(torch.finfo(problem.dtype).eps))
        self.restart(simulation)

    def restart(self, simulation: Simulation) -> None:
        """Go on with another step or length of path."""
        self.simulation = replace(simulation, estimator=FiniteDifference())
        self.averaged = isinstance(simulation.readout, WindowedAverage)
        self.tallies: dict[int, Tally] = {}

    def at(self, depth: int, simulation: Simulation | None = None) -> Simulation:
        return replace(simulation or self.simulation, bumps=self.largest * 2 ** (-depth / 2))

    def sampler(self, depth: int | None, other: Simulation | None = None) -> tuple[Key, Sampler]:
        """With no `depth`, it is of the value alone."""
        simulation = other or self.simulation
        lengths = {"step": simulation.stepper.step, "block": simulation.readout.legs[-1].duration}
        if depth is None:
            key = Key.of(simulation.problem, "unbumped", None, **lengths)
            return key, Sampler(simulation, NOTHING)
        key = Key.of(simulation.problem, "bumped", depth, **lengths)
        return key, differences_for(self.at(depth, simulation), self.wrt)

    def _extend(self, depth: int | None, paths: float, *more: Any, **named: Any) -> Tally:
        key, sampler = self.sampler(depth, *more)
        least = max(2 * sampler.group, self.simulation.problem.few(64 if self.averaged else 128))
        if (
            self.averaged
            and sampler.backend == "torch"
            and depth != self.depth
            and paths <= 2 * least
        ):
            paths = least  # there a second small batch costs as much as the first, and adds little
        paths = max(least, round_up(paths, 64) if self.averaged else int(paths))
        return self.call.run.extend(key, sampler, paths, **named)

    def measure(self, paths: int, other: Simulation | None = None) -> Tally:
        """The slope at `depth`, beside the value from paths with no bump, as a bump biases it."""
        value = self._extend(None, paths / 4 if self.averaged else paths, other)
        tally = self._extend(self.depth, paths, other)
        return replace(tally, moments=tally.moments | value.moments)

    def extend(self, paths: int, watch: Callable[[Tally], None] | None = None) -> Tally:
        """Sample all four rungs, moving down if a bumped model blows up."""
        self._extend(None, 0)  # if the model itself does, no bump is to blame
        while True:
            try:
                for offset, share in _SHARES.items():
                    rung = self.depth + offset
                    self.tallies[rung] = self._extend(
                        rung, paths * share if self.averaged else paths
                    )
                rung = self.depth
                self.tallies[rung] = tally = self.measure(paths)
            except DivergenceError:
                if rung > FIRST_DEPTH + 8:
                    raise
                self.tallies = {depth: own for depth, own in self.tallies.items() if depth > rung}
                self.depth = rung + 6
                paths = min(paths, PILOT) if self.averaged else paths
                continue
            if watch:
                watch(tally)
            return tally

    def change(self, depth: int) -> tuple[Tensor, Tensor]:
        """From this rung to the one of twice its bumps, and the error if they were independent."""
        small, large = self.tallies[depth], self.tallies[depth - 2]
        change, noise = large.mean - small.mean, torch.hypot(large.stderr, small.stderr)
        change[..., 0] = 0  # the value has no bump
        return change, noise

    def beyond_doubt(self, depth: int) -> Tensor:
        change, noise = self.change(depth)
        threshold = math.sqrt(2 * math.log(aimed(change[0]).numel()) + 4**2)
        return change * (change.abs() > threshold * noise)

    def bias(self, doubt: float = 0.0) -> Tensor:
        """(rows, k, 1 + entries). If it goes as ε², the two changes above are 3 and 12 times it.

        Each measurement is lowered by `doubt` times its error.
        """
        (near, near_noise), (far, far_noise) = map(self.change, (self.depth, self.depth - 2))
        if self.averaged:  # the largest of many noisy changes would be mostly noise
            near = debiased(torch.stack(list(map(resolved, near, near_noise))), near_noise)
            far = debiased(far, far_noise)
        else:  # on common noise, the errors of the changes are far below these
            doubt = 0.0
        near, far = (near.abs() - doubt * near_noise) / 3, (far.abs() - doubt * far_noise) / 12
        below = self.beyond_doubt(self.depth + 2).abs() * 4 / 3
        return torch.stack([near, far, below]).amax(0)

    def converging(self, row: int, tol: float) -> bool:
        """Whether the changes shrink with the bump. Far out, all slopes are small and alike."""
        below, near = self.beyond_doubt(self.depth + 2)[row], self.change(self.depth)[0][row]
        matters = torch.minimum(
            0.1 * self.tallies[self.depth].mean[row].abs(), torch.tensor(tol / 4)
        )
        return not ((below.abs() > 0.6 * near.abs()) & (below.abs() > matters)).any()

    def aim(self, paths: int, row: int) -> Tensor:
        """Move to the depth whose error is least for so many paths, and return that error."""

        def error() -> Tensor:
            noise = (self.extend(self.simulation.problem.few(PILOT)).variance[row] / paths).sqrt()
            return torch.hypot(noise, self.bias(1.0)[row])

        def size(errors: Tensor) -> float:
            return float(aimed(errors)[aimed(errors) > 0].log().mean().exp().nan_to_num(0))

        least = error()
        while self.depth + 2 <= self.deepest:
            depth, sound = self.depth, self.converging(row, worst(least))
            self.depth += 2
            smaller = error()
            if sound and not size(smaller) < 0.9 * size(least):
                self.depth = depth
                break
            least = smaller
        return least

    def details(self, row: int) -> dict[str, Any]:
        """The estimate's settings and its slopes by bump, which is the first entry's."""
        bumps = self.largest * 2 ** (-self.depth / 2)
        first = next((bump for bump in self.largest.tolist() if bump), 0.0)
        backend = self.sampler(self.depth)[1].backend
        by_bump = {
            first * 2 ** (-depth / 2): self.call.estimate(Summary.of(own, row), own.paths, backend)
            for depth, own in sorted(self.tallies.items(), reverse=True)
        }
        settings = {"bump": first * 2 ** (-self.depth / 2), "bumps": bumps.tolist()}
        return {"settings": settings, "by_bump": by_bump}
