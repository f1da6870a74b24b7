"""Draw samples of the value for a range of paths, and tally them."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.backends.gpu import gpu_of
from torchsens.errors import DivergenceError
from torchsens.model import Theta, Wrt
from torchsens.programs.base import State
from torchsens.sampling.paths.memory import Derivatives, check_fits, path_bytes
from torchsens.sampling.paths.starts import Starts
from torchsens.sampling.paths.walker import Walker
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.tallies.derived_statistics import derived_tally, with_sparse_bins
from torchsens.sampling.tallies.jackknife import JackknifeSums, lots_for
from torchsens.sampling.tallies.moments import COLUMNS, Moments, Tally

BATCH_UNIT = 256  # batches, and the targets of adaptive runs, are multiples of this
_BATCH_SECONDS = 0.25


class Sampler:
    """Samples the value alone. Subclasses add "slopes", (paths, rows, k, directions)."""

    mode = "value"
    walks = 1  # runs of the program per sample
    group = 1  # paths per sample of the gradient
    bumps: Tensor | None = None  # (directions,), of differences

    def __init__(self, simulation: Simulation, wrt: Wrt) -> None:
        self.simulation = simulation = simulation.stating()
        self.wrt, self.problem, self.readout = wrt, simulation.problem, simulation.readout
        self.reduction = self.problem.found.reduction
        dtype = torch.float64 if self.reduction else None
        self.centre = self.problem.zero.new_tensor(simulation.centre, dtype=dtype)
        check_fits(simulation, wrt, self.derivatives(), None)  # before any tracing
        self.walker = self._walker()
        self.backend = self.walker.kernel.backend
        self.starts = Starts(simulation)

    def like(self, simulation: Simulation) -> "Sampler":
        """A copy with other settings, such as the heat, and the same program and readout."""
        other = copy.copy(self)
        other.simulation, other.starts = simulation, Starts(simulation)
        other.walker = copy.copy(self.walker)
        other.walker.simulation = simulation
        return other

    def _walker(self) -> Walker:
        return Walker(self.simulation, self.simulation.program())

    def derivatives(self) -> Derivatives:
        return Derivatives()

    def batch(self) -> int:
        """The paths in a batch: enough to hide the overheads, and few enough to fit in memory."""
        kernel, steps, legs = self.walker.kernel, self.simulation.steps, len(self.readout.legs)
        if kernel.overhead:
            wanted = 16 * kernel.overhead / kernel.seconds
        else:
            joined = kernel.joins_legs and not self.readout.lands
            seconds = max(_BATCH_SECONDS, 2e-3 * legs * (not joined))
            wanted = seconds / (kernel.seconds * steps)
        smallest, room = kernel.smallest_batch, float(limits.BATCH_BYTES)
        if self.problem.zero.device.type != "cpu":
            gpu = gpu_of(self.problem.zero.device)
            smallest, room = 4 * gpu.threads, gpu.batch_bytes(kernel.stack_bytes)
        needs = self.simulation, self.wrt, self.derivatives(), kernel
        check_fits(*needs)
        size = min(max(wanted, smallest), room / path_bytes(*needs), 256 * smallest)
        return max(16, self.group, 2 ** int(math.log2(max(size, 1))))

    def cost(self) -> float:
        """The seconds for one path-step, from counts of operations and never from a clock."""
        kernel = self.walker.kernel
        return (kernel.seconds + kernel.overhead / self.batch()) * kernel.sweep

    def read(self, theta: Theta, paths: Paths, shift: Tensor | float = 0.0) -> State:
        """Run the paths from their starts, moved by `shift`, and return the readings."""
        return self.walker.walk(theta, self.starts(theta, paths, shift), paths)

    def evaluate(self, theta: Theta, paths: Paths, shift: Tensor | float = 0.0) -> State:
        return self.readout(theta, self.read(theta, paths, shift), self.centre)

    def samples(self, paths: Paths) -> State:
        return self.evaluate(self.problem.theta, paths)

    def mean_value(self, paths: Paths) -> Tensor:
        value = self.evaluate(self.problem.theta, paths)["value"]
        check_finite({"value": value})
        return value.double().mean(0)

    def draw(self, paths: Paths) -> Tally:
        """Run one batch and tally it. Such tallies add up, and `fit` finishes their sum."""
        before = self.simulation.meter.steps
        # To Dr.Jit an array of one entry is a constant, so a lone path runs with its neighbour.
        samples = self.samples(paths._replace(size=max(2, paths.size)))
        return self.tallied(samples, paths, self.simulation.meter.steps - before)

    def _by_column(self, samples: State, paths: Paths) -> State:
        """The samples under the names and in the shapes that a tally has."""
        samples = {name: t[: paths.size] for name, t in samples.items() if name != "surrogate"}
        if "slopes" in samples:
            slopes = samples.pop("slopes")
            samples["grad"], samples["start"] = slopes.tensor_split([self.wrt.size], -1)
        return samples | {"value": samples["value"][..., None]}

    def scatter(self, paths: Paths) -> State:
        """The per-path samples whose variance gives the errors. They may not be finite."""
        samples = self._by_column(self.samples(paths), paths)
        return {name: t for name, t in samples.items() if name in COLUMNS and t.numel()}

    def tallied(self, samples: State, paths: Paths, steps: int) -> Tally:
        """The tally of a batch's samples. Raises if one is not finite."""
        samples = self._by_column(samples, paths)
        check_finite(samples)
        moments, even = {}, samples.pop("even", None)
        has_then = self.reduction and self.reduction.has_then
        for name, sample in samples.items():
            if name in COLUMNS and not has_then:  # else `fit` compares, after applying `then`
                sample = self.compare(sample)
            if name == "start" and sample.numel() and len(self.starts.points) > 1:
                rows, count = self.starts.rows(paths), len(self.starts.points)
                moments[name] = Moments.of_sparse(sample, rows, count)
            elif sample.numel():
                moments[name] = Moments.of(sample)
        if not has_then:
            return Tally(paths.size, steps, moments)
        joint = {name: samples[name] for name in COLUMNS if name in moments}
        joint |= {} if even is None else {"even": even}
        return Tally(paths.size, steps, moments, self._jackknife_sums(joint, paths))

    def _jackknife_sums(self, samples: State, paths: Paths) -> JackknifeSums:
        points = len(self.starts.points) if self.wrt.start else 1
        entries = self.wrt.directions + (points - 1) * self.wrt.width
        count = lots_for(samples["value"][0].numel() * (1 + entries))
        starts = (self.starts.rows(paths), points) if points > 1 else None
        return JackknifeSums.of(samples, paths, self.group, count, starts)

    def _by_entry(self, numbers: Tensor) -> Tensor:
        """Expand the last axis from one path's directions to all entries, x0's for each start."""
        by_parameter, by_start = numbers.tensor_split([self.wrt.size], -1)
        return torch.cat(
            [by_parameter, *[by_start] * len(self.starts.points) * bool(self.wrt.start)], -1
        )

    def batches(self, key: int, paths: int) -> list[Paths]:
        """Batches of equal size that hold at least `paths` paths in all."""
        size = min(paths, self.batch())
        return [Paths(key, first, size) for first in range(0, paths, size)]

    def tally(self, key: int, paths: int) -> Tally:
        return self.fit(sum(map(self.draw, self.batches(key, paths)), Tally()))

    def fit(self, tally: Tally) -> Tally:
        """From a sum of raw tallies, the tally of the statistic itself, with correct errors."""
        if self.reduction and tally.lots:
            bumps = None if self.bumps is None else self._by_entry(self.bumps.double().cpu())
            sums = tally.lots.sums
            if "even" in sums and sums["even"].shape[-1] > 1:
                sums = sums | {"even": self._by_entry(sums["even"])}
            tally = replace(tally, lots=replace(tally.lots, sums=sums))
            tally = derived_tally(tally, self.reduction, self._apply_to_rows, bumps)
        else:
            tally = self.independent(tally)
        if self.reduction:
            return with_sparse_bins(tally, self.reduction, rough=not self.simulation.smooth)
        return tally

    def independent(self, tally: Tally) -> Tally:
        """The tally with its errors corrected for any dependence between the samples."""
        return tally

    def _apply_to_rows(self, function: Callable[[Tensor], Tensor], means: Tensor) -> Tensor:
        return self.compare(self.readout.through(function, means))

    def compare(self, samples: Tensor) -> Tensor:
        return self.readout.compare(samples)


def check_finite(samples: State) -> None:
    for name, sample in samples.items():
        failed = ~sample.isfinite().flatten(1).all(1)
        if failed.any():
            count = f"{int(failed.sum())} of {len(failed)} samples in a batch, at the final time"
            if name == "value":
                raise DivergenceError(f"the observable is not finite for {count}; check its domain")
            raise DivergenceError(
                f"the gradient or its weight is not finite for {count}. Under chaos the tangent "
                "overflows: try Spring with a greater strength. Else look for a point where the "
                "model has no derivative, such as sqrt at 0"
            )
