"""A path that evaluates its observable after each step, for a launch to log at each leg's end."""

from torch import Tensor

from torchsens.programs.base import State, StepInput
from torchsens.programs.dynamics import Dynamics, Moved
from torchsens.programs.path import Path

_DIGIT_SHIFT = 2**10  # a normal times this has a fractional part that is as good as a new uniform
_LINEAR, _NINTH = 1.320332, 1.347135  # a s + b s⁹ has a normal's first five moments, for |s| < 1


class ObservingPath(Path):
    """The entry "seen" counts among the sums: each step overwrites it, so the adjoint is right."""

    def __init__(self, dynamics: Dynamics, *, lands: bool) -> None:
        super().__init__(dynamics)
        self.bridges = dynamics.stepper.splits and not (lands or dynamics.problem.found.noiseless)
        self.key = "looking", dynamics.key, self.bridges
        self.sums = self.logged = (*self.sums, "seen")
        self.moving = (*self.moving, "seen")

    def start(self, x: Tensor) -> State:
        columns = self.dynamics.problem.found.observed.numel()
        return super().start(x) | {"seen": x.new_zeros(len(x), columns)}

    def step(self, at: StepInput) -> State:
        state, moved, h = self.move(at)
        end = self.dynamics.time(at) + h
        whole = self._bridge_midpoint(at, moved, end) if self.bridges else moved.x
        return state | {"seen": self.dynamics.observe(at, end, whole)}

    def _bridge_midpoint(self, at: StepInput, moved: Moved, t: Tensor) -> Tensor:
        """The true state in the middle of a merged kick, from the Brownian bridge across it.

        The bridge's noise is made from the low digits of the kick's normals, as more draws would
        double their cost.
        """
        digits = _DIGIT_SHIFT * at.normals[:, : self.dynamics.problem.noise_size]
        s = 2 * (digits - digits.floor()) - 1
        normals = s * (_LINEAR + _NINTH * s.square().square().square())
        noise = self.dynamics.diffusion(at, t, moved.x)
        return (moved.flowed + moved.x + noise.times(at.settings["variance"].sqrt() * normals)) / 2
