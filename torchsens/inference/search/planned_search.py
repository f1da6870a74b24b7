"""Run a search, and plan its time step, burn-in and starts anew wherever the old ones fail."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.inference.search.discrepancy import (
    discrepancy_of,
    has_stopped_far,
    is_wandering,
    share_needed,
)
from torchsens.inference.search.gauss_newton import Linearised
from torchsens.inference.search.search import Search, run_together
from torchsens.sampling.simulation import Simulation

_ROUNDS = 12  # between checks of the plan
_MAX_PLAN_CHECKS = 8
_SHORTER_STEPS = 3  # that are tried where all paths blow up
_PLANNING_ERRORS = ValueError, DivergenceError  # at a point that the search chose, not the user


def search_with_replanning(
    search: Search, generator: torch.Generator, report: Callable[[Search], None]
) -> Search:
    """Run the search until it converges at a point where its plan holds, or gives up."""
    lab, shortenings = search.lab, 0
    rounds = list[Linearised]()  # those that were accepted

    def goes_on(search: Search) -> bool:
        report(search)
        if search.last and not search.has_just_retreated:
            rounds.append(search.last)
        return not search.has_just_pooled  # pooling is expensive, so check the plan first

    for _ in range(_MAX_PLAN_CHECKS):
        start = search.design.centre
        run_together([search], _ROUNDS, generator, goes_on)
        if search.is_over and not (search.has_converged or search.last):
            if not lab.may_change_step or (shortenings := shortenings + 1) > _SHORTER_STEPS:
                raise DivergenceError(
                    "the paths or their summaries are not finite at the parameters that the fit "
                    "has reached; start elsewhere, or bound them with a prior"
                ) from lab.simulator().failure
            lab.coarsest += 2
            search = Search.starting(lab, search.space, search.design.centre)
        elif renewed := _under_other_weights(search, rounds):
            search = _under_a_new_plan(renewed, start) or renewed
        elif renewed := _under_a_new_plan(search, start):
            search = renewed
        elif search.is_over:
            break
    return search


def _under_other_weights(search: Search, rounds: list[Linearised]) -> Search | None:
    """The search to go on with, if it needs a discrepancy or less of one. Else None."""
    lab = search.lab
    if not lab.discrepancy.any():
        is_far = has_stopped_far if search.has_converged else is_wandering
        if not is_far(rounds[-2 * _ROUNDS :]):
            return None
        lab.discrepancy, design = discrepancy_of(rounds)
        return Search(lab, search.space, design)
    if not search.has_converged or (share := share_needed(rounds[-1])) == 1:
        return None
    lab.discrepancy = lab.discrepancy * share
    rounds.clear()
    return search.resumed()


def _under_a_new_plan(search: Search, start: Tensor) -> Search | None:
    """Plan anew, and return the search to go on with. None if the old plan will do or must."""
    lab, old_plan = search.lab, search.lab.plan
    values = search.space.values(search.design.centre)
    # A rough plan may guess the autocorrelation time, and no fit may rest on a guess.
    needs_full_plan = search.has_converged and bool(lab.trouble)
    try:
        if not (needs_full_plan or lab.has_left_plan(values)):
            return None
        lab.plan_at(values, roughly=not needs_full_plan)
    except _PLANNING_ERRORS as failure:
        lab.trouble = str(failure) if old_plan.memory else ""
        return None if needs_full_plan else _backed_off(search, start)
    if search.has_converged and not lab.trouble and _are_alike(old_plan, lab.plan):
        return None
    if search.last and not search.has_converged:
        search.design = search.last.design
    return search.resumed()


def _backed_off(search: Search, start: Tensor) -> Search | None:
    """Step back toward `start` until a point can be planned, and search from there."""
    for share in (0.9, 0.7, 0.3):
        centre = start.lerp(search.design.centre, share)
        with suppress(*_PLANNING_ERRORS):
            search.lab.plan_at(search.space.values(centre), roughly=True)
            return Search(search.lab, search.space, search.design._replace(centre=centre))
    return None


def _are_alike(before: Simulation, after: Simulation) -> bool:
    """Whether a search that has converged under one plan would stay put under the other."""
    return after.stepper.step > before.stepper.step / 2 and after.memory <= 2 * before.memory
