"""Search from other starts, for parameters that fit as well or better."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.inference.posterior import Posterior
from torchsens.inference.search import Search, round_size, run_together

AS_WELL = 6.0  # in the misfit
_SCATTERED, _ROUNDS = 96, 24
_SEARCHES, _SECONDS = 4, 0.06  # the most, and what a round of them all should take
_DISTINCT = 4.0  # errors
_APART = 0.7  # between starts, in the spread of all the scattered points


class Minimum(NamedTuple):
    search: Search
    values: Tensor
    cost: float


def other_minima(found: Posterior, is_poor: bool, generator: torch.Generator) -> list[Minimum]:
    """The best first."""
    lab, space = found.linear.lab, found.space
    pairs, near = round_size(lab, space)
    sets = (2 * pairs + near) * lab.copies
    count = _SEARCHES if is_poor else round(_SECONDS / (sets * lab.simulator().seconds))
    starts = _starts(found, min(max(count, 1), _SEARCHES), generator)
    if not starts:
        return []
    errors = _DISTINCT * found.covariance.diagonal().sqrt()

    def is_distinct(a: Tensor, b: Tensor) -> bool:
        return bool(((a - b).abs() > errors).any())

    def is_elsewhere(search: Search) -> bool:
        last = search.last
        if last and not is_poor and _points_at(search, found.u):
            return False
        return is_distinct(space.values(search.design.centre), found.values)

    searches = [Search.starting(lab, space, u) for u in starts]
    for search in searches:
        search.may_pool = False
    run_together(searches, _ROUNDS, generator, is_elsewhere)
    minima = list[Minimum]()
    for search in searches:
        if search.rested and search.last and not search.last.free.numel():
            u, misfit = search.design.centre, search.last.misfit(search.last.optimum)
            cost = misfit + 2 * float(space.penalty(u[None]))
            others = [found.values, *(minimum.values for minimum in minima)]
            if all(is_distinct(space.values(u), other) for other in others):
                minima.append(Minimum(search, space.values(u), cost))
    return sorted(minima, key=lambda minimum: minimum.cost)


def _points_at(search: Search, u: Tensor) -> bool:
    """Whether its regression has its optimum at `u`, as nearly as one can from so far off."""
    assert search.last
    design, optimum = search.last.design, search.last.optimum
    z = torch.linalg.solve(design.axes, u - design.centre)
    return bool((z - optimum).norm() < z.norm() / 4)


def _starts(found: Posterior, count: int, generator: torch.Generator) -> list[Tensor]:
    """The best of some scattered points, that are far from the fit and from one another."""
    lab, space = found.linear.lab, found.space
    points = space.scattered(_SCATTERED, generator)
    costs = found.linear.cost(points, lab.summaries(space.values(points)))
    spread, taken = points.std(0).clamp(min=1e-300), [found.u]
    for place in costs.argsort()[: int(costs.isfinite().sum())].tolist():
        distances = ((points[place] - torch.stack(taken)) / spread).square().mean(1).sqrt()
        if distances.min() > _APART and len(taken) <= count:
            taken.append(points[place])
    return taken[1:]
