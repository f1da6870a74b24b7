"""Samples of the gradient by central differences on common noise."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.model import Problem, Wrt
from torchsens.programs.base import State
from torchsens.programs.bumped import Bumped
from torchsens.sampling.paths.sampler import Sampler
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.moments import COLUMNS, Moments, Tally


def _mean(plus: State, minus: State) -> State:
    return {name: (plus[name] + minus[name]) / 2 for name in plus}


class EntrywiseDifferences(Sampler):
    """Two runs for each entry. The value has a run of its own if the bump is the user's."""

    mode = "differences"
    bumps: Tensor

    def __init__(self, simulation: Simulation, wrt: Wrt, bumps: Tensor) -> None:
        super().__init__(simulation, wrt)
        self.bumps, self.walks = bumps, 2 * len(bumps) + (simulation.bumps is None)

    def _shifted(self, shift: Tensor, paths: Paths) -> State:
        theta, wrt = self.problem.theta, self.wrt
        of_start = self.problem.model.layout.started(shift[wrt.size :]) if wrt.start else 0.0
        return self.evaluate(wrt.shifted(theta, shift), paths, of_start)

    def samples(self, paths: Paths) -> State:
        slopes, even = [], []
        for direction, bump in enumerate(self.bumps.tolist()):
            shift = torch.zeros_like(self.bumps)
            shift[direction] = bump
            plus, minus = self._shifted(shift, paths), self._shifted(-shift, paths)
            slopes.append((plus["value"] - minus["value"]) / (2 * bump or 1))
            even.append(_mean(plus, minus)["value"])
        result = super().samples(paths) if self.simulation.bumps is None else _mean(plus, minus)
        return result | {"slopes": torch.stack(slopes, -1), "even": torch.stack(even, -1)}


class HadamardDifferences(Sampler):
    """All entries at once: a sample is a pair of paths, with the bumps ε ∘ s and −ε ∘ s.

    The signs s of a `group` of samples are the rows of a Hadamard matrix, with its columns shuffled
    and flipped afresh. So over each group the entries' effects on one another cancel, and each has
    the variance that it would have if all the paths were spent on it alone.
    """

    mode, walks = "differences", 2
    bumps: Tensor

    def __init__(self, simulation: Simulation, wrt: Wrt, bumps: Tensor) -> None:
        super().__init__(simulation, wrt)
        self.bumps, self.group = bumps, 1 << (wrt.directions - 1).bit_length()

    def _walker(self) -> Walker:
        program = self.simulation.program()
        return Walker(self.simulation, Bumped(program, self.wrt, self.problem.theta))

    def signs(self, paths: Paths) -> Tensor:
        """(paths, directions), of ±1. Entry (r, c) of Sylvester's matrix is the parity of r & c."""
        size, end = self.group, paths.first + paths.size
        unit = max(size, 256)  # paths that share a generator, so that batches can be cut anywhere
        draws = []
        for number in range(paths.first // unit, -(-end // unit)):
            generator = torch.Generator().manual_seed(derive_key(paths.key, f"signs {number}"))
            draws.append(torch.rand(2, unit // size, size, generator=generator, device="cpu"))
        order, flips = torch.cat(draws, 1)
        numbers = torch.arange(paths.size, device="cpu") + paths.first % unit
        index = numbers // size, slice(len(self.bumps))
        columns, flips = order.argsort()[index], flips[index]
        bits = numbers[:, None] % size & columns
        for shift in (16, 8, 4, 2, 1):
            bits ^= bits >> shift
        return (1 - 2 * (bits & 1 ^ (flips < 0.5))).to(self.bumps)

    def shifted(self, x: Tensor, shifts: Tensor, paths: Paths, **options: Any) -> State:
        """The samples of paths that each have a row of `shifts`. The `options` are the walker's."""
        theta, wrt = self.problem.theta, self.wrt
        x = x + self.problem.model.layout.started(shifts[:, wrt.size :]) if wrt.start else x
        readings = self.walker.walk(theta, x, paths, bumps=shifts[:, : wrt.size], **options)
        if self.readout.averages or not self.problem.phi.recording.reads & set(wrt.places):
            return self.readout(theta, readings, self.centre)

        def read(shift: Tensor, path: State) -> State:  # the observable has bumped parameters
            batch = {name: entry[None] for name, entry in path.items()}
            return self.readout(wrt.shifted(theta, shift), batch, self.centre)

        return {name: t[:, 0] for name, t in torch.func.vmap(read)(shifts, readings).items()}

    def samples(self, paths: Paths) -> State:
        signs, x = self.signs(paths), self.starts(self.problem.theta, paths)
        plus, minus = (self.shifted(x, side * signs * self.bumps, paths) for side in (1, -1))
        return self.paired(signs, plus, minus)

    def paired(self, signs: Tensor, plus: State, minus: State) -> State:
        """The value and slopes from the samples of the plus and the minus sides."""
        odd = (plus["value"].double() - minus["value"].double()) / 2
        weights = torch.where(self.bumps > 0, signs / self.bumps.double(), 0)
        mean, slopes = _mean(plus, minus), odd[..., None] * weights[:, None, None]
        return mean | {"slopes": slopes, "even": mean["value"][..., None]}

    def scatter(self, paths: Paths) -> State:
        """The samples, less the entries' effects on one another, which a whole design cancels."""
        samples, steps = self.samples(paths), (self.signs(paths) * self.bumps).double()
        slopes = samples["slopes"]
        expected = torch.einsum("rke,ne->nrk", slopes.nan_to_num(0, 0, 0).mean(0), steps)
        slopes = slopes - expected[..., None] * torch.where(steps != 0, 1 / steps, 0)[:, None, None]
        samples = self._by_column(samples | {"slopes": slopes}, paths)
        return {name: t for name, t in samples.items() if name in COLUMNS and t.numel()}

    def independent(self, tally: Tally) -> Tally:
        """The tally with errors from the residuals of the differences about the fitted slopes."""
        bumps, count = self.bumps.double().cpu(), tally.paths
        effects = tally.mean[..., 1:] * bumps
        squares = tally.variance[..., 1:] * bumps**2 * (count - 1) / count + effects**2
        left = (squares.amax(-1, True) - effects.square().sum(-1, True)).clamp(min=0)
        variance = torch.where(bumps > 0, left / bumps**2, 0) * count / max(1, count - len(bumps))
        moments = dict(tally.moments)
        for name, part in zip(("grad", "start"), variance.tensor_split([self.wrt.size], -1)):
            if name in moments:
                mean, second, third, fourth = moments[name].sums
                ratio = (part * (count - 1) / second).nan_to_num(0, 0, 0)
                sums = torch.stack([mean, second * ratio, third * ratio**1.5, fourth * ratio**2])
                moments[name] = Moments(count, sums)
        return replace(tally, moments=moments)


def needs_shared_parameters(problem: Problem, wrt: Wrt) -> bool:
    """Whether all the paths of a batch must share their parameters.

    They must if Python's control flow would depend on a value that differs from path to path, or if
    autograd would have to run under vmap with no trace to stand in for it.
    """
    return bool(problem.found.python_sources & {"x", *wrt.places}) or any(
        part.strategy.shares_theta or (part.recording.python_read and part.uses_autograd)
        for part in problem.found.parts
    )


def differences_for(simulation: Simulation, wrt: Wrt, *, sharing: bool = False) -> Sampler:
    """The sampler for finite differences.

    With `sharing`, the batch will also hold other bumps, so even a single entry gets signs.
    """
    problem, bumps = simulation.problem, simulation.bumps
    if bumps is None:
        given = simulation.estimator.bump  # type: ignore[union-attr]
        return EntrywiseDifferences(
            simulation, wrt, problem.zero.new_full((wrt.directions,), given)
        )
    ensemble = wrt.start and (len(problem.starts) > 1 or problem.model.layout.drawn)
    one_at_a_time = (
        needs_shared_parameters(problem, wrt)
        or ensemble
        or (wrt.directions == 1 and not sharing)
        or not wrt.size
    )
    return (EntrywiseDifferences if one_at_a_time else HadamardDifferences)(simulation, wrt, bumps)
