"""Take a fit's slopes, with bumps that shrink until the statistics are straight across them."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import DivergenceError
from torchsens.fitting.axes import BUMP, WIDEST, Reach, bend_of, curve_of, lengthening, stretch
from torchsens.fitting.coordinates import Coordinates
from torchsens.fitting.efforts import Efforts
from torchsens.fitting.jacobian import Effects, effects
from torchsens.fitting.misfit import Value
from torchsens.fitting.trials import Trials

SAME_AXES = 2  # times longer or shorter, within which the bumps are kept, and their runs added to
_SHRINKINGS = 8
# A curve below this is first put down to the longest bumps. Those along well known axes are worth
# keeping at many deviations, as the axes turn with each step.
_SLIGHT = 2.0
_TRIED, _UNTRIED = 8, 2  # times less effort, for a trial of bumps; and times longer, for another
_PASSED = 1.5  # times the bend that is harmless, for bumps that have passed on a shorter run
# Of the data's errors, that pooling may add to the statistics. Other bumps change that sum too,
# which at this size puts their slopes up to a tenth off.
_POOLING = 0.5
_LONG = 32  # times the first effort, from which a quarter of a run still has long paths


class Site(NamedTuple):
    """Where a descent stands."""

    trials: Trials
    u: Tensor
    value: Value
    weights: Tensor
    temper: float  # far from the data, their variances are taken as so many times larger
    exact: bool
    near: bool  # whether the parameters may as well be anywhere within their errors


class Bumps:
    def __init__(self, space: Coordinates, u: Tensor, first: Efforts, *, rough: bool) -> None:
        self.space, self._first, self._rough = space, first.slopes, rough
        self.reach = Reach(space.pull(u)[1])
        self.axes = self.reach.axes(space.sizes(u), near=False)
        self.tight = 1.0  # how much of a site's temper is not to lengthen the bumps
        self._straight: tuple[Tensor, float] | None = None  # bumps that have passed, at this effort

    def restart(self, *, other_test: bool) -> None:
        """Under another plan they may be wide again. Under another test, they have yet to pass."""
        self.reach = self.reach._replace(widest=WIDEST)
        self._straight = None if other_test else self._straight

    def follow(self, site: Site, precision: Tensor) -> None:
        self._renew(site, self.reach._replace(precision=precision * min(self.tight, site.temper)))

    def _renew(self, site: Site, reach: Reach) -> None:
        self.reach, self.axes = reach, reach.axes(self.space.sizes(site.u), near=site.near)

    def effects(self, site: Site, effort: float, known: Effects | None) -> Effects:
        """Those that are `known`, of this site and these axes, are added to."""
        slight = _SLIGHT
        for left in reversed(range(_SHRINKINGS)):
            found, bend, curve = self._tried(site, effort, known, halves=left > 0)
            if found is not None and left and (spill := self._spill(site, found)) > 1:
                self._renew(site, self.reach.less_wide(self.axes, spill))
                known = None
                continue
            if found is not None and not (left and max(bend, curve) > 1):
                return found
            before, known = self.axes, None
            if curve > slight:
                self._renew(site, self.reach.modest())
            slight = 1.0 if curve > 1 else slight
            if stretch(before, self.axes) <= SAME_AXES:
                sizes = self.space.sizes(site.u)
                self._renew(site, self.reach.shrunk(self.axes, sizes, max(bend, curve)))
        raise DivergenceError(
            "paths blow up at every bump of the parameters that the fit has reached, which may be "
            "on the edge of the model's domain; bound them with a prior"
        )

    def _spill(self, site: Site, found: Effects) -> float:
        """Over 1 if bumps of many deviations spoil the last slopes of the others."""
        if not (site.exact and site.near and self.reach.deviations > BUMP):
            return 0.0
        wide = self.reach.lengths(self.axes) > SAME_AXES * BUMP
        return float((site.weights @ found.pooling[:, wide].sum(1)).norm()) / _POOLING

    def _run(self, site: Site, axes: Tensor, effort: float) -> Effects | None:
        return effects(site.trials, self.space, site.u, axes, site.value.ends, effort)

    def _tried(
        self, site: Site, wanted: float, found: Effects | None, *, halves: bool
    ) -> tuple[Effects | None, float, float]:
        """With their bend and curve. A long run begins with a part, in case they are too large."""
        errors = site.temper**0.5
        if found is None:
            is_long = wanted > _LONG * self._first and not self._rough
            found = self._run(site, self.axes, wanted / 4 if is_long else wanted)
            if (bend := bend_of(found, site.value, site.weights, errors)) > 1 or found is None:
                return found, bend, 0.0
        if halves and (curve := self._curve(site, found, wanted)) > 1:
            return found, 0.0, curve
        if found.effort < 0.99 * wanted:
            more = self._run(site, self.axes, max(wanted - found.effort, found.effort / 4))
            found = more and found.joined(more)
        return found, bend_of(found, site.value, site.weights, _PASSED * errors), 0.0

    def _curve(self, site: Site, found: Effects, wanted: float) -> float:
        """Near the data, each new size of bumps is tried against half that size. A response that
        levels off on both sides has no bend, and its small slope would call for larger bumps."""
        if self._rough or site.temper > 1:
            return 0.0
        passed, effort = self._straight or (self.axes, 0.0)
        if lengthening(passed, self.axes) < _UNTRIED and wanted < _LONG * effort:
            return 0.0
        effort = max(self._first, wanted / _TRIED)

        def against(shares: Tensor) -> float:
            shorter = self._run(site, self.axes * shares, effort)
            return curve_of(found, shorter, shares, site.weights, exact=site.exact)

        curve = against(halves := torch.full_like(site.u, 0.5))
        # The parameters may be anywhere within a deviation, so a mean slope across one serves.
        if 1 < curve < _SLIGHT and (within := self.reach.lengths(self.axes) <= 1).any():
            curve = 0.0 if within.all() else against(halves.masked_fill(within, 1))
        self._straight = (self.axes, effort) if curve <= 1 else None
        return curve
