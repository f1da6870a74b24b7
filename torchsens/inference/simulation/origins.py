"""Where a record's paths begin, which may depend on what is fitted."""

from typing import Any

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.model import Problem, Wrt
from torchsens.model.state.starts import attached, read_start
from torchsens.sampling.paths.walker import derive_key


class Origin:
    """A record's x0: a point, an ensemble or a distribution.

    The user's code made it once, before the call. So only autograd knows how it depends on a
    parameter, and only a linear dependence can be followed.
    """

    def __init__(self, x0: Any, problem: Problem, wrt: Wrt) -> None:
        layout, self.like = problem.model.layout, problem.zero
        self._tensors = [problem.found.capture.sources[place] for place in wrt.places]
        points, given, self._law = read_start(x0, problem.model.sde)
        if given.size != layout.given.size:
            raise ValueError(
                f"a record's x0 has {given.size} numbers, but the state has {layout.given.size}"
            )
        self.points = points.to(self.like).reshape(-1, given.size * problem.found.rows)
        with torch.enable_grad():
            made = self._drawn(0, 2) if self._law else attached(x0, given, points)
            self._slopes = self._slopes_of(made)

    def _drawn(self, seed: int, count: int) -> Tensor:
        assert self._law
        return self._law.sample(seed % 2**63, count, attached=bool(self._tensors))

    def _slopes_of(self, x: Tensor | None) -> dict[int, Tensor]:
        """The derivative of the states, (n, d), by each carried entry, keyed by its flat index."""
        if x is None or not x.requires_grad:
            return {}
        slopes, first, weights = {}, 0, torch.zeros_like(x, requires_grad=True)
        for tensor in self._tensors:
            vjp = _gradient(x, tensor, weights) if tensor.requires_grad else None
            for entry, component in enumerate(() if vjp is None else vjp.flatten()):
                slope = _gradient(component, weights)
                assert slope is not None
                self._check_linear(slope)
                slopes[first + entry] = slope.detach().to(self.like).view(-1, self.points.shape[1])
            first += tensor.numel()
        return slopes

    def _check_linear(self, slope: Tensor) -> None:
        trained = (tensor for tensor in self._tensors if tensor.requires_grad)
        curvatures = (_gradient(slope.square().sum(), tensor) for tensor in trained)
        if slope.requires_grad and any(
            curvature is not None and curvature.any() for curvature in curvatures
        ):
            raise ValueError(
                "x0 was computed from a fitted parameter, and not linearly; make the start itself "
                'a parameter, or name "x0" in wrt'
            )

    def __call__(self, shifts: Tensor, paths: Paths) -> Tensor:
        """(paths, d): the starts, when the carried entries have moved by `shifts`."""
        if self._law:
            with torch.enable_grad():
                x = self._drawn(derive_key(paths.key, paths.first), paths.size)
                x, slopes = x.detach().to(self.like), self._slopes_of(x) if self._slopes else {}
        else:
            rows = torch.arange(paths.first, paths.first + paths.size) % len(self.points)
            x, slopes = self.points[rows], {n: slope[rows] for n, slope in self._slopes.items()}
        return sum((shifts[:, n, None] * slope for n, slope in slopes.items()), x)


def _gradient(output: Tensor, source: Tensor, weights: Tensor | None = None) -> Tensor | None:
    return torch.autograd.grad(output, source, weights, create_graph=True, allow_unused=True)[0]
