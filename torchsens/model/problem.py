"""A model with its findings: the equations, as pure functions of `theta`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.tensors import Theta
from torchsens.model.definition import Model
from torchsens.model.findings import Findings, Visit
from torchsens.model.noise.diffusion import Diffusion
from torchsens.model.time.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Problem:
    """dX = f dt + G dW in Itô form, the observable φ, and where the paths start."""

    model: Model
    found: Findings
    # Short names for the symbols that every formula reads.
    f: PureFunction = field(init=False)
    g: PureFunction = field(init=False)
    phi: PureFunction = field(init=False)
    theta: Theta = field(init=False)
    starts: Tensor = field(init=False)
    size: int = field(init=False)  # d
    timeline: Timeline = field(init=False)
    dt: float = field(init=False)  # of a map, whose step is `f` itself
    zero: Tensor = field(init=False)  # in the dtype and on the device of the run

    def __post_init__(self) -> None:
        found, fields = self.found, vars(self)
        fields.update(zip(("f", "g", "phi"), found.parts), theta=found.theta)
        starts = found.starts
        fields.update(starts=starts, size=starts.shape[1], zero=starts.new_zeros(()))
        fields.update(timeline=found.timeline, dt=found.timeline.dt)

    def with_findings(self, **findings: Any) -> "Problem":
        """A copy with these findings replaced."""
        return Problem(self.model, replace(self.found, **findings))

    @property
    def stratonovich(self) -> bool:
        return self.model.methods.sde_type == "stratonovich" and not self.found.additive

    @property
    def repeats(self) -> bool:
        """Whether nothing is random, so that there are no more distinct paths than starts."""
        return self.found.noiseless and self.model.law is None

    @property
    def noise_size(self) -> int:
        return self.g.example.shape[-1] * self.found.rows

    @property
    def key(self) -> Hashable:
        """Equal keys promise equal traces."""
        found, recordings = self.found, (part.recording for part in self.found.parts)
        code = tuple(
            (recording.signature, recording.reads, recording.python_sources)
            for recording in recordings
        )
        shapes = tuple(tensor.shape for tensor in self.theta), found.rows
        noise = self.stratonovich, found.invertible, found.noiseless, found.pointwise
        return code, shapes, noise, bool(self.dt), self.zero.dtype, self.zero.device

    def pilot_paths(self, paths: int) -> int:
        """How many paths a pilot takes: `paths`, or fewer for a large state or many weights."""
        sources = self.found.capture.sources
        weights = sum(t.numel() for t in sources if isinstance(t, torch.nn.Parameter))
        halvings = max((self.size // 64).bit_length(), min(2, (weights // 512).bit_length()))
        return max(min(paths, 32), paths >> halvings)

    def probes(self) -> list[Visit]:
        """Times and states on which to check the model: near x0, and wherever paths have been."""
        finite = math.isfinite(self.timeline.T)
        times = self.timeline.samples(3, 8) if finite else [0.0, 0.37, 2.9, 41.0]
        if self.found.timed:
            return [*(Visit(t, self.found.trial) for t in times), *self.found.visits]
        seen = [x for _, x in self.found.visits]
        visited = [Visit(0.0, torch.cat(seen))] if seen else []
        return [Visit(0.0, self.found.trial), *visited]

    @property
    def instant(self) -> float:
        """The time at which the drift is linearised."""
        return self.probes()[0].t if self.found.instant is None else self.found.instant

    def drift(self, theta: Theta, t: Tensor, x: Tensor) -> Tensor:
        """The Itô drift, (paths, d) -> (paths, d)."""
        f = self.f(theta, t, x)
        if not self.stratonovich:
            return f

        def by_row(g: Tensor) -> Tensor:
            return g.reshape(len(x) * self.found.rows, -1, *g.shape[2:])

        def along(column: Tensor) -> Tensor:
            direction = column.reshape(x.shape)
            return torch.func.jvp(lambda x: by_row(self.g(theta, t, x)), (x,), (direction,))[1]

        # The Itô drift is f + ½ Σ_j (D G_j) G_j. Column j of diagonal noise has only entry j.
        g = by_row(self.g(theta, t, x))
        slopes = torch.func.vmap(along, in_dims=2)(Diffusion(g).matrix()).diagonal(dim1=0, dim2=-1)
        return f + 0.5 * (slopes if g.ndim == 2 else slopes.sum(-1)).reshape(f.shape)

    def diffusion(
        self, theta: Theta, t: Tensor, x: Tensor, constants: dict[str, Tensor]
    ) -> Diffusion:
        shared = self.found.additive and not (self.g.timed and t.ndim)
        g = self.g(theta, t, x[:1] if shared else x)
        return Diffusion(g, constants.get("inverse"), self.found.rows)

    def observe(self, theta: Theta, x: Tensor, t: Tensor | None = None) -> Tensor:
        """φ, always as (paths, k). With no `t`, it is evaluated at time 0."""
        return self.phi(theta, t, x).reshape(len(x), -1)
