"""Tell whether a model has moved so far that its plan no longer holds."""

import contextlib
from collections.abc import Iterable

import torch
from torch import Tensor

from torchsens.model import USER_ERRORS, Problem, Visit
from torchsens.model.delay_model import counts_of
from torchsens.sampling.simulation import Simulation
from torchsens.utils.rounding import rounding_of_model
from torchsens.warmup.pilots.rates import rates_at
from torchsens.warmup.pilots.sizes import at_rest, perturb_resting
from torchsens.warmup.stiffness.linearised_error import mean_jacobian

_STALE = 0.3  # the relative change that calls for new pilots
_FAR = 1.5  # times the states' size, by which x0 may lie outside those that the pilots have seen
_NEARBY = 0.05  # of the states' size, over which the Jacobian at rest is taken
_SMALL_STATE = 64  # up to which eigenvalues cost little beside a call


class PlanConditions:
    """What the model did when its plan was made, near which it must stay."""

    def __init__(self, simulation: Simulation, *, with_observable: bool = True) -> None:
        self.with_observable = with_observable
        self.simulation, problem = simulation, simulation.problem
        visits = list(problem.found.visits)
        if not problem.found.timed and visits:
            visits = [Visit(0.0, torch.cat([x for _, x in visits]))]
        self.visits = visits or [Visit(0.0, problem.found.trial)]
        # Where paths are at rest, the drift is zero whatever its rates are, so look nearby too.
        self.perturbed: list[Visit] = []
        self.watches_growth = False
        at_zero = (self.visits[-1].x == 0).all(0)  # these have no size to scale a perturbation by
        if (at_rest(problem, self.visits[-1].x) | at_zero).any():
            offset = at_zero * problem.found.trial[0]
            self.perturbed = [
                Visit(t, perturb_resting(problem, x) + offset) for t, x in self.visits
            ]
            self.watches_growth = simulation.pool is not None and problem.size <= _SMALL_STATE
        self.values, self.growth = self._field_values(problem), self._growth(problem)

    def _field_values(self, problem: Problem) -> list[Tensor]:
        """f, G and φ at the visits, and their changes at the perturbed states.

        Each is (samples, columns), so that a slow coordinate counts as much as a fast one.
        """

        def at(t: float, x: Tensor) -> list[Tensor]:
            theta, time = problem.theta, problem.zero + t
            observed = [problem.observe(theta, x, time)] if self.with_observable else []
            return [problem.f(theta, time, x), problem.g(theta, time, x), *observed]

        def fields(visits: list[Visit]) -> list[Tensor]:
            values = map(torch.cat, zip(*(at(t, x) for t, x in visits)))
            return [value.nan_to_num().movedim(1, -1).flatten(0, -2) for value in values]

        usual, changes = fields(self.visits), []
        with contextlib.suppress(*USER_ERRORS):  # a perturbed state may be outside the domain
            changes = list(map(torch.sub, fields(self.perturbed), usual)) if self.perturbed else []
        return usual + changes

    def _growth(self, problem: Problem) -> tuple[float, float]:
        """The largest rate of growth at a state of rest, and its rounding.

        If that turns positive, paths from x0 go elsewhere, and the settled ones never notice.
        """
        if self.watches_growth:
            with contextlib.suppress(*USER_ERRORS):
                x, starts = self.visits[-1].x, self.simulation.problem.starts
                scale = _NEARBY * (x.abs().mean(0) + starts.abs().mean(0))
                rates = torch.linalg.eigvals(mean_jacobian(problem, x, scale=scale))
                growth = rates.abs() - 1 if problem.dt else rates.real
                rounding = rounding_of_model(x.dtype) * rates.abs().max() / _NEARBY
                return float(growth.max()), float(rounding)
        return 0.0, 0.0

    def _starts_elsewhere(self, problem: Problem) -> bool:
        """Whether x0 has moved to where the pilots' findings may not apply."""
        starts, kept = problem.starts, self.simulation
        if torch.equal(starts, kept.problem.starts):
            return False
        known = torch.cat([kept.problem.starts, *(x for _, x in self.visits)])
        (low, high), reach = known.aminmax(dim=0), _FAR * known.square().mean(0).sqrt()
        far = ((starts < low - reach) | (starts > high + reach)).any()
        radius = known.norm(dim=1).max() + known.std(0).norm()
        far |= starts.norm(dim=1).max() > (1 + _STALE) * radius
        # The search for other attractors does not cross a wall at zero.
        crossed = ((starts <= 0) & (low > 0)) | ((starts >= 0) & (high < 0))
        remembers = kept.problem.found.equilibrium.remembers
        return bool(remembers or far or (kept.pool is not None and crossed.any()))

    def _changes_character(self, problem: Problem) -> bool:
        """Whether x0, the forcing or a state of rest has changed too much for any plan to carry."""
        is_resized = counts_of(problem) != counts_of(self.simulation.problem)
        if is_resized or self._starts_elsewhere(problem):
            return True
        if problem.timeline.rate > (1 + _STALE) * self.simulation.problem.timeline.rate:
            return True  # the forcing has become sharper, however small it is
        (before, rounding), growth = self.growth, self._growth(problem)[0]
        return abs(growth - before) > _STALE * abs(before) + rounding

    def are_violated_by(self, problem: Problem) -> bool:
        """Whether `problem` has moved too far from these conditions for the plan to hold."""
        return self._changes_character(problem) or _any_differ(
            zip(self._field_values(problem), self.values), _STALE
        )

    def are_near(self, problem: Problem) -> bool:
        """Whether at least nothing in f, G and φ has doubled, halved or turned round."""
        return not self._changes_character(problem) and all(
            ((now - then).norm(dim=0) <= then.norm(dim=0).minimum(now.norm(dim=0))).all()
            for now, then in zip(self._field_values(problem), self.values)
        )

    def has_moved(self, problem: Problem, share: float) -> bool:
        """Whether a function has changed by this share, or a map's increment, which sets rates."""
        pairs = list(zip(self._field_values(problem), self.values))
        if problem.dt:
            x = torch.cat([x for _, x in self.visits])
            now, then = (step - x for step in pairs[0])
            moves = then.norm(dim=0) > rounding_of_model(x.dtype) * x.norm(dim=0)
            pairs.append((now[:, moves], then[:, moves]))
        return _any_differ(pairs, share)

    def has_rates_of(self, problem: Problem, x: Tensor) -> bool:
        """Whether the typical rate at the states `x` is that which the plan's step was made for."""
        law = self.simulation.problem.found.equilibrium
        rate = max(rates_at(problem, 0.0, x).typical, 1 / law.memory)
        return 1 / (1 + _STALE) < rate / law.scales["typical"] < 1 + _STALE


def _any_differ(pairs: Iterable[tuple[Tensor, Tensor]], share: float) -> bool:
    """Whether a column has changed by this share of what it was. Each pair is (now, then)."""
    return any(((now - then).norm(dim=0) > share * then.norm(dim=0)).any() for now, then in pairs)
