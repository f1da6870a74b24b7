"""Draw samples of the value, and by finite differences of the gradient, for a run of paths."""

import math

import torch
from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.errors import DivergenceError
from torchsens.problem.capture import Theta
from torchsens.problem.inputs import Wrt
from torchsens.programs.base import State
from torchsens.sampling.memory import Derivatives, check_fits, path_bytes
from torchsens.sampling.moments import Moments, Tally
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.walker import Walker, derive

BATCH_UNIT = 256  # batches, and the targets of adaptive runs, are multiples of this
_BATCH_SECONDS = 0.25


class Sampler:
    """Samples the value alone. Subclasses add "slopes", (paths, rows, k, directions)."""

    mode = "value"
    group = 1  # paths to one sample of the gradient

    def __init__(self, simulation: Simulation, wrt: Wrt) -> None:
        self.simulation, self.wrt, self.problem = simulation, wrt, simulation.problem
        self.readout = simulation.readout
        self.centre = self.problem.zero.new_tensor(simulation.centre)
        self.starts = self.problem.starts if simulation.pool is None else simulation.pool
        check_fits(simulation, wrt, self.derivatives(), None)  # before any tracing
        self.walker = self._walker()
        self.backend = self.walker.kernel.backend
        self._burner = None
        if simulation.burn_in:
            plain = simulation.plain(simulation.burn_in)
            self._burner = Walker(plain, plain.program())

    def _walker(self) -> Walker:
        return Walker(self.simulation, self.simulation.program())

    def derivatives(self) -> Derivatives:
        return Derivatives()

    def batch(self) -> int:
        """Large enough to hide the overheads, and small enough to fit in memory."""
        kernel, steps, legs = self.walker.kernel, self.simulation.steps, len(self.readout.legs)
        if kernel.overhead:
            wanted = 4 * kernel.overhead / kernel.seconds
        else:
            wanted = max(_BATCH_SECONDS, 2e-3 * legs) / (kernel.seconds * steps)
        smallest = kernel.smallest_batch if self.problem.device.type == "cpu" else 2**15
        needs = self.simulation, self.wrt, self.derivatives(), kernel
        check_fits(*needs)
        room = limits.BATCH_BYTES / path_bytes(*needs)
        size = min(max(wanted, smallest), room, 64 * smallest * 4)
        return max(16, self.group, 2 ** int(math.log2(max(size, 1))))

    def rows(self, paths: Paths) -> Tensor:
        """Each path's starting point. Paths go through them in turn, in a shuffled order."""
        generator = torch.Generator().manual_seed(paths.key)
        order = torch.randperm(len(self.starts), generator=generator, device="cpu")
        numbers = torch.arange(paths.first, paths.first + paths.size, device="cpu")
        return order[numbers % len(order)].to(self.problem.device)

    def begin(self, theta: Theta, starts: Tensor, paths: Paths) -> Tensor:
        x = starts[self.rows(paths)] if len(starts) > 1 else starts.repeat(paths.size, 1)
        if self._burner:
            burn = paths._replace(key=derive(paths.key, "burn-in"))
            x = self._burner.walk(theta, x, burn)["x"][:, 0]
        return x

    def read(self, theta: Theta, starts: Tensor, paths: Paths) -> State:
        return self.walker.walk(theta, self.begin(theta, starts, paths), paths)

    def evaluate(self, theta: Theta, starts: Tensor, paths: Paths) -> State:
        return self.readout(theta, self.read(theta, starts, paths), self.centre)

    def samples(self, paths: Paths) -> State:
        return self.evaluate(self.problem.theta, self.starts, paths)

    def mean_value(self, paths: Paths) -> Tensor:
        value = self.evaluate(self.problem.theta, self.starts, paths)["value"]
        check_finite({"value": value})
        return value.double().mean(0)

    def draw(self, paths: Paths) -> Tally:
        before = self.simulation.meter.steps
        # To Dr.Jit an array of one entry is a constant, so a lone path runs with its neighbour.
        samples = self.samples(paths._replace(size=max(2, paths.size)))
        samples = {name: t[: paths.size] for name, t in samples.items() if name != "surrogate"}
        if "slopes" in samples:
            slopes = samples.pop("slopes")
            samples["grad"], samples["start"] = slopes.tensor_split([self.wrt.size], -1)
        check_finite(samples)
        samples["value"] = samples["value"][..., None]
        moments = {}
        for name, sample in samples.items():
            if name in ("value", "grad", "start"):
                sample = self.compare(sample)
            if name == "start" and sample.numel() and len(self.starts) > 1:
                moments[name] = Moments.of_sparse(sample, self.rows(paths), len(self.starts))
            elif sample.numel():
                moments[name] = Moments.of(sample)
        return Tally(paths.size, self.simulation.meter.steps - before, moments)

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


class DifferenceSampler(Sampler):
    mode = "differences"

    def __init__(self, simulation: Simulation, wrt: Wrt, bump: float) -> None:
        super().__init__(simulation, wrt)
        self.bump = bump

    def samples(self, paths: Paths) -> State:
        result, theta, wrt = super().samples(paths), self.problem.theta, self.wrt
        slopes = []
        for direction in range(wrt.directions):
            change = self.problem.zero.new_zeros(wrt.directions)
            change[direction] = self.bump
            ends = []
            for shift in (change, -change):
                chosen = [own + part for own, part in zip(wrt.pick(theta), wrt.split(shift))]
                starts = self.starts + shift[wrt.size :] if wrt.start else self.starts
                ends.append(self.evaluate(wrt.put(theta, chosen), starts, paths)["value"])
            slopes.append((ends[0] - ends[1]) / (2 * self.bump))
        return result | {"slopes": torch.stack(slopes, -1)}
