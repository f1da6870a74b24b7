"""Search from other starts, for parameters that fit as well or better."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.posterior.final_sample import FinalSample, OptimumMoved
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.search.search import Search, round_size, run_together

_AS_WELL = 6.0  # in the misfit
_SCATTERED, _ROUNDS, _MOVES = 96, 24, 3
_SEARCHES, _SECONDS = 4, 0.06  # the most, and what a round of them all should take
_DISTINCT = 4.0  # errors
_APART = 0.7  # between starts, in the spread of all the scattered points


class Minimum(NamedTuple):
    search: Search
    values: Tensor
    cost: float


def margin(found: Posterior) -> float:
    """In the cost, within which another minimum fits as well."""
    return _AS_WELL * found.widening


def lead(found: Posterior) -> float:
    """By which another must be better to take its place. A widened margin may exceed the misfit."""
    return _AS_WELL if found.widening == 1 else min(margin(found), found.misfit / 4)


def other_minima(found: Posterior, is_poor: bool, generator: torch.Generator) -> list[Minimum]:
    """The best first."""
    lab, space, limit = found.linear.lab, found.space, found.cost + margin(found)
    pairs, near = round_size(lab, space)
    sets = (2 * pairs + near) * lab.copies
    count = _SEARCHES if is_poor else round(_SECONDS / (sets * lab.simulator().seconds))
    starts = _starts(found, min(max(count, 1), _SEARCHES), generator)
    if not starts:
        return []
    errors = _DISTINCT * found.covariance.diagonal().sqrt().masked_fill(found.is_free, 0)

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
        if minimum := _confirmed(search, limit, generator, is_elsewhere):
            others = [found.values, *(other.values for other in minima)]
            if all(is_distinct(minimum.values, other) for other in others):
                minima.append(minimum)
    return sorted(minima, key=lambda minimum: minimum.cost)


def _confirmed(
    search: Search, limit: float, generator: torch.Generator, goes_on: Callable[[Search], bool]
) -> Minimum | None:
    """Under a plan of its own, as a step that is too long for it can feign a minimum; and by a
    final sample, which takes no curvature for noise as a search does.
    """
    search.lab = copy.copy(search.lab)
    for _ in range(_MOVES):
        if (
            not (search.rested and search.last and goes_on(search))
            or search.last.least_cost > limit
        ):
            return None
        try:
            if search.lab.has_left_plan(values := search.space.values(search.design.centre)):
                search.lab.plan_at(values, roughly=True)
            final = FinalSample(search, generator)
        except (OptimumMoved, ValueError, DivergenceError):
            return None
        linear = final.linear
        if final.reach < 1 and not linear.free.numel():
            values = search.space.values(search.design.at(linear.optimum))
            return Minimum(search, values, linear.least_cost)
        search = search.resumed(linear)
        run_together([search], _ROUNDS // 4, generator, goes_on)
    return None


def _points_at(search: Search, u: Tensor) -> bool:
    """Whether its regression has its optimum at `u`, as nearly as one can from so far off."""
    assert search.last
    design, optimum = search.last.design, search.last.optimum
    z = torch.linalg.solve(design.axes, u - design.centre)
    return bool((z - optimum).norm() < z.norm() / 3)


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
