"""The model, the observable and the starting points as pure, checked functions of `theta`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsens.problem import dialects
from torchsens.problem.capture import Capture, Theta
from torchsens.problem.diffusion import Diffusion
from torchsens.problem.inputs import Start, read_start
from torchsens.problem.part import Part

Observable = Callable[[Tensor], Tensor]


class Problem:
    """dX = f dt + G dW in Itô form, the observable φ, and where the paths start."""

    def __init__(
        self,
        sde: Any,
        observable: Observable,
        x0: Start,
        rule: Observable | None = None,
        owner: object = None,  # the module whose names the parameters go by, if not `sde`
    ) -> None:
        dialects.check_is_sde(sde)
        if not callable(observable):
            raise TypeError(f"observable must be a function of the state, got {observable!r}")
        self.x0 = read_start(x0, sde)
        self.dtype, self.device, self.size = self.x0.dtype, self.x0.device, self.x0.shape[-1]
        self.starts = self.x0.reshape(-1, self.size)
        owners = {"": sde if owner is None else owner, "observable.": observable}
        self.capture = Capture(owners, self.dtype, self.device)
        for name, place in self.capture.names.items():
            trained = isinstance(self.capture.sources[place], torch.nn.Parameter)
            if trained and not self.capture.theta[place].isfinite().all():
                raise ValueError(f"the parameter {name!r} must be finite")
        self.zero = self.x0.new_zeros(())
        self.trial = self._trial_states()
        # A model that draws random numbers is refused, and must not move the user's generator.
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            self._read(sde, observable, rule)
        self.theta: Theta = tuple(self.capture.theta)

        self.noise_size = self.g.example.shape[-1]
        self.observed = self.phi.example.shape[1:]
        self.reads = frozenset().union(*(part.recording.reads for part in self.parts))
        self.timed = self.f.timed or self.g.timed
        self.additive = "x" not in self.g.recording.reads
        self.stratonovich = sde.sde_type == "stratonovich" and not self.additive
        self.constants: dict[str, Tensor] = {}
        self.invertible = False  # whether G is constant and reaches every direction
        self._check_starts()
        if self.additive and not self.g.timed:
            self._invert(self.g(self.theta, self.zero, self.trial)[0])
        self.python_read = next(
            (
                f"{p.what} calls {p.recording.python_read}"
                for p in self.parts
                if p.recording.python_read
            ),
            "",
        )
        self.key = (
            *(part.recording.signature for part in self.parts),
            *(tuple(tensor.shape) for tensor in self.theta),
            *(self.stratonovich, self.invertible, self.additive, self.dtype, self.device),
        )

    def _trial_states(self) -> Tensor:
        """A few distinct states near x0, in a number that no axis of the state shares."""
        rows = 8 if self.size == 7 else 7
        starts = self.starts[torch.arange(rows) % len(self.starts)]
        return starts + (0.05 + 0.05 * starts.abs()) * wiggle(starts).abs()

    def _read(self, sde: Any, observable: Observable, rule: Observable | None) -> None:
        capture, t, x, d = self.capture, self.zero, self.trial, self.size

        def accepts(function: dialects.Field) -> bool:
            try:
                return Part(capture, "g_prod", function, t=t, x=x).example.shape == x.shape
            except (ValueError, AssertionError):
                return False

        drift, diffusion = dialects.fields(sde, d, accepts)
        self.f = Part(capture, "the drift", drift, t=t, x=x)
        self.f.expect("(paths, d)", (d,))
        self.g = Part(capture, "the noise", diffusion, t=t, x=x)
        if sde.noise_type == "diagonal":
            self.g.expect("(paths, d) for diagonal noise", (d,))
        elif sde.noise_type == "scalar":
            self.g.expect("(paths, d, 1) for scalar noise", (d, 1))
        else:
            self.g.expect(f"(paths, d, m) for {sde.noise_type} noise", (d, None))
        self.phi = Part(capture, "the observable", observable, x=x)
        self.phi.expect("(paths,) or (paths, k)", (), (None,))
        self.parts = [self.f, self.g, self.phi]
        self.rule = Part(capture, "the step rule", rule, x=x) if rule else None
        if self.rule:
            self.rule.expect("(paths,)", ())
            self.parts.append(self.rule)

    def _check_starts(self) -> None:
        for part in (self.f, self.g):
            if not part(self.theta, self.zero, self.starts[:4096]).isfinite().all():
                raise ValueError(f"{part.what} is not finite at x0")
        if self.rule and not (self.rule(self.theta, None, self.starts[:4096]) > 0).all():
            raise ValueError("the step rule must be positive, and is not at x0")

    def _invert(self, g: Tensor) -> None:
        if g.ndim == 1:
            self.invertible = bool((g != 0).all())
            return
        cutoff = max(g.shape) * torch.finfo(g.dtype).eps
        self.constants["inverse"] = torch.linalg.pinv(g.double(), rtol=cutoff).to(g).contiguous()
        self.invertible = int(torch.linalg.matrix_rank(g.double(), rtol=cutoff)) == self.size

    def drift(self, theta: Theta, t: Tensor, x: Tensor) -> Tensor:
        f = self.f(theta, t, x)
        if not self.stratonovich:
            return f

        def along(column: Tensor) -> Tensor:
            return torch.func.jvp(lambda x: self.g(theta, t, x), (x,), (column,))[1]

        # The Itô drift is f + ½ Σ_j (D G_j) G_j. Column j of diagonal noise has only entry j.
        g = self.g(theta, t, x)
        slopes = torch.func.vmap(along, in_dims=2)(Diffusion(g).matrix()).diagonal(dim1=0, dim2=-1)
        return f + 0.5 * (slopes if g.ndim == 2 else slopes.sum(-1))

    def diffusion(
        self, theta: Theta, t: Tensor, x: Tensor, constants: dict[str, Tensor]
    ) -> Diffusion:
        shared = self.additive and not (self.g.timed and t.ndim)
        return Diffusion(self.g(theta, t, x[:1] if shared else x), constants.get("inverse"))

    def observe(self, theta: Theta, x: Tensor) -> Tensor:
        """φ, always as (paths, k)."""
        return self.phi(theta, None, x).reshape(len(x), -1)


def wiggle(like: Tensor, phase: float = 0.0) -> Tensor:
    """Irregular numbers in [−1, 1] that are the same on every machine and use no generator."""
    index = torch.arange(1, like.numel() + 1, dtype=torch.float64)
    return torch.sin((index % 1009).square() * 0.7 + index + phase).reshape(like.shape).to(like)
