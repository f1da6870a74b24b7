"""The model, the observable and the starting points as pure, checked functions of `theta`."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsens.problem import dialects
from torchsens.problem.capture import Capture, Theta
from torchsens.problem.diffusion import Diffusion
from torchsens.problem.horizon import as_periodic, explore
from torchsens.problem.inputs import Start, read_start
from torchsens.problem.part import Part
from torchsens.problem.purity import alike
from torchsens.problem.timeline import Timeline, read_breaks
from torchsens.problem.trial import near, on_trial, repeated
from torchsens.problem.wiggle import wiggle
from torchsens.sde import Map

Observable = Callable[[Tensor], Tensor]


class Visit(NamedTuple):
    """Where some paths are at one time."""

    t: float
    x: Tensor  # (paths, d)


class Problem:
    """dX = f dt + G dW in Itô form, the observable φ, and where the paths start.

    If the model treats each row of x0 in its own way, one path is a copy of all `rows` of them.
    """

    def __init__(
        self,
        sde: Any,
        observable: Observable,
        x0: Start,
        rule: Observable | None = None,
        owner: object = None,  # the module whose names the parameters go by, if not `sde`
        *,
        names: Mapping[str, str] | None = None,
        T: float = math.inf,
        breaks: Iterable[float] = (),
        period: float | None = None,
    ) -> None:
        self._model = dialects.read_model(sde, names)
        if not callable(observable):
            raise TypeError(f"observable must be a function of the state, got {observable!r}")
        self.x0, self.layout = read_start(x0, sde)
        self.dt = sde.dt if isinstance(sde, Map) else 0.0  # of a map, whose step is `f` itself
        self.linear: Tensor | None = None  # a stiff part of the drift: (d, d), or its diagonal
        self.slow_rate = 0.0  # the fastest of its rates that a step must follow all the same
        self.dtype, self.device = self.x0.dtype, self.x0.device
        self.starts, self.rows = self.x0.reshape(-1, self.layout.size), 1
        owners = {"": sde if owner is None else owner, "observable.": observable}
        self.capture = Capture(owners, self.dtype, self.device, sde, rule)
        for name, place in self.capture.names.items():
            trained = isinstance(self.capture.sources[place], torch.nn.Parameter)
            if trained and not self.capture.theta[place].isfinite().all():
                raise ValueError(f"the parameter {name!r} must be finite")
        self.averaged = math.isinf(T)
        self.zero = self.x0.new_zeros(())
        eps, named = torch.finfo(self.dtype).eps, tuple(read_breaks(breaks))
        self.timeline = Timeline(period or T, eps, named, dt=self.dt)
        self.timeline.check_whole("period" if period else "T", period or T)
        self.visits: list[Visit] = []  # from a pilot, once one has run
        self.ends: Tensor | None = None  # where that pilot's paths were at T
        self.level: float | None = None  # its noise, if it is one level of an extrapolation
        self.amended = False  # whether they proved a finding wrong
        self.visited = 0  # a digest of them, under which checks there are remembered
        # A model that draws random numbers is refused, and must not move the user's generator.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            self._read_any_batch(observable, rule)
            self.capture.watched = []
            later = self.timeline.samples(1, 1)[-1] if math.isfinite(self.timeline.T) else 1.0
            for part in self.parts if self.capture.leaves_traces else ():
                part.check_forgets(self.parts, later)
        if math.isfinite(self.timeline.T):
            self.timeline = explore([self.f, self.g], self.timeline)
        if period:
            self.timeline = as_periodic([self.f, self.g], self.timeline)
        if self.f.rows and self._rows_differ():
            self._tie_rows()
        self.size = self.starts.shape[1]
        self.trial = self._trial_paths() if self.f.rows else self.f.trial
        self.noise_size = self.g.example.shape[-1] * self.rows
        self.observed = self.phi.example.shape[1:]
        self.conclude()
        self._check_starts()

    def conclude(self) -> None:
        """All that follows from what the functions were seen to read."""
        self.theta: Theta = tuple(self.capture.theta)
        recordings = [part.recording for part in self.parts]
        self.reads = frozenset().union(*(own.reads for own in recordings))
        self.python_sources = frozenset().union(*(own.python_sources for own in recordings))
        self.timed = self.f.timed or self.g.timed
        self.additive = "x" not in self.g.recording.reads
        self.stratonovich = self._model.sde_type == "stratonovich" and not self.additive
        self.reverse_only = next((part.what for part in self.parts if part.reverse_only), "")
        self.constants: dict[str, Tensor] = {}
        self.invertible = False  # whether G is constant and reaches every direction
        self.silent = False  # whether G is zero, which makes this an ODE
        if self.additive and not self.g.timed:
            g = self.g(self.theta, self.zero, self.trial[:2])[0]
            self.silent = not g.any()
            self._invert(g)
        steered = (part for part in self.parts if part.recording.python_read)
        self.python_read = next((f"{p.what} calls {p.recording.python_read}" for p in steered), "")
        self.key = (
            *((own.signature, own.reads, own.python_sources) for own in recordings),
            *(tuple(tensor.shape) for tensor in self.theta),
            *(
                self.stratonovich,
                self.invertible,
                self.silent,
                self.rows,
                bool(self.dt),
                self.dtype,
                self.device,
            ),
        )

    def pilot_paths(self, paths: int) -> int:
        """The size of a pilot that has this many `paths` for a small state and a small model."""
        weights = sum(t.numel() for t in self.capture.sources if isinstance(t, torch.nn.Parameter))
        halvings = max((self.size // 64).bit_length(), min(2, (weights // 512).bit_length()))
        return max(min(paths, 32), paths >> halvings)

    def probes(self) -> list[Visit]:
        """Times and states on which to check the model: near x0, and wherever paths have been."""
        finite = math.isfinite(self.timeline.T)
        times = self.timeline.samples(3, 8) if finite else [0.0, 0.37, 2.9, 41.0]
        if self.timed:
            return [*(Visit(t, self.trial) for t in times), *self.visits]
        visited = [Visit(0.0, torch.cat([x for _, x in self.visits]))] if self.visits else []
        return [Visit(0.0, self.trial), *visited]

    def _read_any_batch(self, observable: Observable, rule: Observable | None) -> None:
        try:
            self._read(observable, rule, 0)
        except ValueError as error:
            if self.x0.ndim == len(self.layout.shape) + self.layout.complex:
                raise
            try:  # as under torchsde, where the batch is always x0's
                self._read(observable, rule, len(self.starts))
            except ValueError:
                raise error from error.__cause__

    def _read(self, observable: Observable, rule: Observable | None, rows: int) -> None:
        home, layout, noise_type = repeated(self.starts, rows), self.layout, self._model.noise_type
        d, part = home.shape[1], functools.partial(Part, self.capture, rows=rows)

        def accepts(function: dialects.Field) -> bool:
            try:
                return part("g_prod", function, t=self.zero, x=home).example.shape == home.shape
            except ValueError:
                return False

        drift, diffusion = dialects.fields(self._model, d, accepts)

        def build(x: Tensor) -> list[Part]:
            return [
                part("the step" if self.dt else "the drift", layout.drift(drift), t=self.zero, x=x),
                part("the noise", layout.noise(diffusion), t=self.zero, x=x),
                part("the observable", layout.of_state(observable), x=x),
                *([part("the step rule", layout.of_state(rule), x=x)] if rule else []),
            ]

        self.parts = on_trial(build, home, is_map=bool(self.dt))
        self.f, self.g, self.phi = self.parts[:3]
        self.rule = self.parts[3] if rule else None
        self.cramped = not torch.equal(self.f.trial, near(home))  # by the model's domain
        self.f.expect("(paths, d)", (d,))
        if noise_type == "diagonal":
            self.g.expect("(paths, d) for diagonal noise", (d,))
        elif noise_type == "scalar":
            self.g.expect("(paths, d, 1) for scalar noise", (d, 1))
        else:
            self.g.expect(f"(paths, d, m) for {noise_type} noise", (d, None))
        self.phi.expect("(paths,) or (paths, k)")
        if self.rule:
            self.rule.expect("(paths,)", ())

    def _trial_paths(self) -> Tensor:
        """For a model with a batch of its own, where a path may be a copy of the whole batch."""
        home = repeated(self.starts)
        if not self.cramped:
            return near(home)
        inside = repeated(self.f.trial.reshape(-1, self.size), len(home))
        return home + (inside - home) * wiggle(home[:, :1]).abs()

    def _rows_differ(self) -> bool:
        """A tensor with an axis for the rows counts even if they are equal: their slopes differ."""
        theta, rows = tuple(self.capture.theta), self.f.rows
        if any(rows in t.shape for t in (*theta, *self.capture.fixed.values())):
            return rows > 1
        times = self.timeline.samples(4, 16) if math.isfinite(self.timeline.T) else [0.0]
        values = (
            part.raw(theta, self.zero + t, part.trial[[0] * rows])
            for part in self.parts
            for t in times
        )
        return not all(alike(value, value[[0] * rows]) for value in values)

    def _tie_rows(self) -> None:
        self.rows, self.starts = len(self.starts), self.starts.reshape(1, -1)
        self.f.join = self.g.join = lambda results: results.flatten(1, 2)
        self.phi.join = lambda results: results.mean(1)
        if self.rule:
            self.rule.join = lambda results: results.amin(1)

    def _check_starts(self) -> None:
        for part in (self.f, self.g):
            if not part(self.theta, self.zero, self.starts[:4096]).isfinite().all():
                raise ValueError(f"{part.what} is not finite at x0")
        if self.rule and not (self.rule(self.theta, None, self.starts[:4096]) > 0).all():
            raise ValueError("the step rule must be positive, and is not at x0")

    def _invert(self, g: Tensor) -> None:
        if g.ndim == 1:
            self.invertible = bool((g != 0).all())
        elif self.rows == 1 and g.isfinite().all():
            cutoff = max(g.shape) * torch.finfo(g.dtype).eps
            inverse = torch.linalg.pinv(g.double(), rtol=cutoff)
            self.constants["inverse"] = inverse.to(g).contiguous()
            self.invertible = int(torch.linalg.matrix_rank(g.double(), rtol=cutoff)) == self.size

    def drift(self, theta: Theta, t: Tensor, x: Tensor) -> Tensor:
        """(paths, d) -> (paths, d)."""
        f = self.f(theta, t, x)
        if not self.stratonovich:
            return f

        def by_row(g: Tensor) -> Tensor:
            return g.reshape(len(x) * self.rows, -1, *g.shape[2:])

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
        shared = self.additive and not (self.g.timed and t.ndim)
        g = self.g(theta, t, x[:1] if shared else x)
        return Diffusion(g, constants.get("inverse"), self.rows)

    def observe(self, theta: Theta, x: Tensor) -> Tensor:
        """φ, always as (paths, k)."""
        return self.phi(theta, None, x).reshape(len(x), -1)
