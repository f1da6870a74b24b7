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

_MISFIT_MARGIN = 6.0  # a difference in misfit, within which two minima fit equally well
_SCATTERED_POINTS = 96  # among which the starts are chosen
_MAX_ROUNDS = 24
_MAX_FINAL_DESIGNS = 3  # the most designs at which a minimum is tested
_MAX_SEARCHES = 4
_ROUND_SECONDS = 0.06  # that one round of all the searches should take
_DISTINCT_ERRORS = 4.0  # standard errors, by which two minima must differ in some entry
_MIN_DISTANCE = 0.7  # between starts, in deviations of the scattered points


class Minimum(NamedTuple):
    search: Search
    values: Tensor
    cost: float


def margin(found: Posterior) -> float:
    """The extra cost within which another minimum fits as well as this one."""
    return _MISFIT_MARGIN * found.widening


def lead(found: Posterior) -> float:
    """By how much another minimum's cost must be lower to replace this one.

    It is capped, as a widened margin may exceed the whole misfit.
    """
    return _MISFIT_MARGIN if found.widening == 1 else min(margin(found), found.misfit / 4)


def are_distinct(a: Tensor, b: Tensor, found: Posterior) -> bool:
    """Whether these values are far apart, by the errors of `found`."""
    errors = found.covariance.diagonal().sqrt().masked_fill(found.is_free, 0)
    return bool(((a - b).abs() > _DISTINCT_ERRORS * errors).any())


def other_minima(found: Posterior, is_poor: bool, generator: torch.Generator) -> list[Minimum]:
    """Minima that are distinct from `found` and from one another, the best first."""
    lab, space, limit = found.linear.lab, found.space, found.cost + margin(found)
    pairs, near = round_size(lab, space)
    sets = (2 * pairs + near) * lab.copies
    count = _MAX_SEARCHES if is_poor else round(_ROUND_SECONDS / (sets * lab.simulator().seconds))
    starts = _starts(found, min(max(count, 1), _MAX_SEARCHES), generator)
    if not starts:
        return []

    def is_elsewhere(search: Search) -> bool:
        last = search.last
        if last and not is_poor and _is_heading_for(search, found.u):
            return False
        return are_distinct(space.values(search.design.centre), found.values, found)

    searches = [Search.starting(lab, space, u) for u in starts]
    for search in searches:
        search.may_pool = False
    run_together(searches, _MAX_ROUNDS, generator, is_elsewhere)
    minima = list[Minimum]()
    for search in searches:
        if minimum := _confirmed(search, limit, generator, is_elsewhere):
            others = [found.values, *(other.values for other in minima)]
            if all(are_distinct(minimum.values, other, found) for other in others):
                minima.append(minimum)
    return sorted(minima, key=lambda minimum: minimum.cost)


def _confirmed(
    search: Search, limit: float, generator: torch.Generator, goes_on: Callable[[Search], bool]
) -> Minimum | None:
    """The search's minimum, if it costs at most `limit` and a final sample confirms it.

    It gets its own plan, as too long a time step can create a false minimum. A final sample is
    needed because a search counts curvature as noise.
    """
    search.lab = copy.copy(search.lab)
    for _ in range(_MAX_FINAL_DESIGNS):
        if (
            not (search.has_converged and search.last and goes_on(search))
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
            values = search.space.values(search.design.at(linear.best))
            return Minimum(search, values, linear.least_cost)
        search = search.resumed(linear)
        run_together([search], _MAX_ROUNDS // 4, generator, goes_on)
    return None


def _is_heading_for(search: Search, u: Tensor) -> bool:
    """Whether the search's last regression has its optimum roughly at `u`, given its distance."""
    assert search.last
    design, optimum = search.last.design, search.last.optimum
    z = design.z_of(u)
    return bool((z - optimum).norm() < z.norm() / 3)


def _starts(found: Posterior, count: int, generator: torch.Generator) -> list[Tensor]:
    """Up to `count` scattered points of low cost, far from the fit and from one another."""
    lab, space = found.linear.lab, found.space
    points = space.scattered(_SCATTERED_POINTS, generator)
    costs = found.linear.cost(points, lab.summaries(space.values(points)))
    spread, taken = points.std(0).clamp(min=1e-300), [found.u]
    for index in costs.argsort()[: int(costs.isfinite().sum())].tolist():
        distances = ((points[index] - torch.stack(taken)) / spread).square().mean(1).sqrt()
        if distances.min() > _MIN_DISTANCE and len(taken) <= count:
            taken.append(points[index])
    return taken[1:]
