"""Where each path of a batch begins."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsens.backends.base import Paths
from torchsens.backends.normals import Normals
from torchsens.model import Problem, Theta
from torchsens.model.noise.quantiles import normal_cdf
from torchsens.model.state.counts import shifted_starts, with_whole_counts
from torchsens.model.state.start_distribution import StartDistribution
from torchsens.programs.readouts import BlockMoments
from torchsens.sampling.paths.walker import Walker, derive_key
from torchsens.sampling.simulation import Simulation

_JITTER, _STAGGERS = 1e-3, 16


def from_law(law: StartDistribution, paths: Paths) -> Tensor:
    return law.starts(derive_key(paths.key, "starts"), paths.first, paths.size)


def with_draws(problem: Problem, x: Tensor, paths: Paths, heat: float = 1.0) -> Tensor:
    """`x` with each path's normals for the first step, if the state carries those.

    Counts that a bump, a fit or a pilot has made fractional are whole again.
    """
    layout = problem.model.layout
    if not layout.drawn:
        return x

    def normals(name: str, count: int) -> Tensor:
        return next(Normals(paths._replace(key=derive_key(paths.key, name))).draw(1, count, x))

    x = with_whole_counts(layout, x, lambda: normal_cdf(normals("rounding", 1).double()))
    return layout.redrawn(x, heat * normals("draws", layout.drawn))


class Starts:
    """Gives each path its start: a point or a draw from a law, then any jitter and burn-in."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation, self.problem = simulation, simulation.problem
        self.points = self.problem.starts if simulation.pool is None else simulation.pool
        # With no noise, paths from one point are one path, however many are run.
        self._needs_jitter = self.problem.found.noiseless and simulation.memory > 0
        whole = self.problem.timeline.whole
        self._burn_in = self._stagger = None
        if simulation.burn_in:
            plain = simulation.plain(whole(simulation.burn_in))
            self._burn_in = Walker(plain, plain.program())
        if self._needs_jitter:
            blocks = BlockMoments(whole(0.2137 * simulation.memory), _STAGGERS)
            plain = replace(simulation.plain(), readout=blocks)
            self._stagger = Walker(plain, plain.program())

    def rows(self, paths: Paths) -> Tensor:
        """(paths,): the index of each path's point. Paths cycle through them in shuffled order."""
        generator = torch.Generator().manual_seed(paths.key)
        order = torch.randperm(len(self.points), generator=generator, device="cpu")
        numbers = torch.arange(paths.first, paths.first + paths.size, device="cpu")
        return order[numbers % len(order)].to(self.problem.zero.device)

    def _points(self, paths: Paths) -> Tensor:
        points, law = self.points, self.problem.model.law
        if law and self.simulation.pool is None:
            return self._widened(from_law(law, paths), points.mean(0))
        return points[self.rows(paths)] if len(points) > 1 else points.repeat(paths.size, 1)

    def _widened(self, x: Tensor, centre: Tensor | float) -> Tensor:
        """Scale `x` about `centre` by a pilot's heat, since random starts are noise too."""
        heat = self.simulation.heat
        return x if heat == 1 else centre + heat * (x - centre)

    def _jittered(self, x: Tensor, shift: Tensor | float, paths: Paths) -> Tensor:
        """Move each start slightly toward another point, which keeps it in the domain.

        If there is only one point, it is perturbed in proportion to its size.
        """
        normals, points = next(Normals(paths).draw(1, x.shape[1], x)), self.points
        size = _JITTER / 10 if self.problem.dt else _JITTER
        if len(points) > 1:
            other = shift + points[self.rows(paths)]
            moved = torch.lerp(x, other, size * normals[:, :1].abs())
        else:
            moved = x * (1 + size / 100 * normals)
        invariants = self.simulation.invariants
        return invariants.restore(moved, x) if invariants else moved

    def __call__(self, theta: Theta, paths: Paths, shift: Tensor | float = 0.0) -> Tensor:
        """The starts, (paths, d), from points that are moved by `shift`."""
        x = shifted_starts(self.problem.model.layout, self._points(paths), shift)
        x = with_draws(self.problem, x, paths, self.simulation.heat)
        burn_in_paths = paths._replace(key=derive_key(paths.key, "burn-in"))
        if self._needs_jitter:
            x = self._jittered(x, shift, burn_in_paths)
        if self._burn_in:
            x = self._burn_in.walk(theta, x, burn_in_paths)["x"][:, 0]
        if not self._stagger:
            return x
        # A limit cycle forgets the jitter but keeps its phase, so reuses of a point are staggered.
        states = self._stagger.walk(theta, x, burn_in_paths)["x"]
        numbers = torch.arange(paths.first, paths.first + paths.size, device=x.device)
        return states[numbers - paths.first, (numbers + numbers // len(self.points)) % _STAGGERS]
