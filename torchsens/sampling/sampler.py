"""Draw samples of the value for a run of paths."""

import math

from torch import Tensor

from torchsens import limits
from torchsens.backends.base import Paths
from torchsens.backends.gpu import gpu_of
from torchsens.errors import DivergenceError
from torchsens.problem import Theta, Wrt
from torchsens.programs.base import State
from torchsens.sampling.memory import Derivatives, check_fits, path_bytes
from torchsens.sampling.moments import Moments, Tally
from torchsens.sampling.simulation import Simulation
from torchsens.sampling.starts import Starts
from torchsens.sampling.walker import Walker

BATCH_UNIT = 256  # batches, and the targets of adaptive runs, are multiples of this
_BATCH_SECONDS = 0.25


class Sampler:
    """Samples the value alone. Subclasses add "slopes", (paths, rows, k, directions)."""

    mode = "value"
    walks = 1  # of the program, for one sample
    group = 1  # paths to one sample of the gradient

    def __init__(self, simulation: Simulation, wrt: Wrt) -> None:
        self.simulation, self.wrt, self.problem = simulation, wrt, simulation.problem
        self.readout = simulation.readout
        self.centre = self.problem.zero.new_tensor(simulation.centre)
        check_fits(simulation, wrt, self.derivatives(), None)  # before any tracing
        self.walker = self._walker()
        self.backend = self.walker.kernel.backend
        self.starts = Starts(simulation)

    def _walker(self) -> Walker:
        return Walker(self.simulation, self.simulation.program())

    def derivatives(self) -> Derivatives:
        return Derivatives()

    def batch(self) -> int:
        """Large enough to hide the overheads, and small enough to fit in memory."""
        kernel, steps, legs = self.walker.kernel, self.simulation.steps, len(self.readout.legs)
        if kernel.overhead:
            wanted = 16 * kernel.overhead / kernel.seconds
        else:
            seconds = max(_BATCH_SECONDS, 2e-3 * legs * (not kernel.joins_legs))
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
        """Of one path-step, from counts of operations and never from a clock."""
        kernel = self.walker.kernel
        return (kernel.seconds + kernel.overhead / self.batch()) * kernel.sweep

    def read(self, theta: Theta, paths: Paths, shift: Tensor | float = 0.0) -> State:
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
        before = self.simulation.meter.steps
        # To Dr.Jit an array of one entry is a constant, so a lone path runs with its neighbour.
        samples = self.samples(paths._replace(size=max(2, paths.size)))
        return self.tallied(samples, paths, self.simulation.meter.steps - before)

    def tallied(self, samples: State, paths: Paths, steps: int) -> Tally:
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
            if name == "start" and sample.numel() and len(self.starts.points) > 1:
                rows, count = self.starts.rows(paths), len(self.starts.points)
                moments[name] = Moments.of_sparse(sample, rows, count)
            elif sample.numel():
                moments[name] = Moments.of(sample)
        return Tally(paths.size, steps, moments)

    def batches(self, key: int, paths: int) -> list[Paths]:
        """Of one size, and with at least so many paths in all."""
        size = min(paths, self.batch())
        return [Paths(key, first, size) for first in range(0, paths, size)]

    def tally(self, key: int, paths: int) -> Tally:
        return self.fit(sum(map(self.draw, self.batches(key, paths)), Tally()))

    def fit(self, tally: Tally) -> Tally:
        """The tally with true errors, if its samples were not independent."""
        return tally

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
