"""The course of a fit: search, decide on the instrument's noise, sample, and look elsewhere."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsens.driving.call import Call
from torchsens.errors import DivergenceError, warn
from torchsens.inference.coordinates import Block, Coordinates
from torchsens.inference.data import Data
from torchsens.inference.final_sample import TOLERANCE, FinalSample, Moved
from torchsens.inference.instrument_noise import (
    CALLED_FOR,
    HINT,
    bias_of_leaving_out,
    hints_at_noise,
    significance,
    with_noise,
)
from torchsens.inference.laboratory import Laboratory
from torchsens.inference.other_minima import margin, other_minima
from torchsens.inference.planning import NoLongRun
from torchsens.inference.posterior import Posterior
from torchsens.inference.regression import Design
from torchsens.inference.search import Search, run_together
from torchsens.inference.signs import with_stable_signs
from torchsens.inference.unknowns import Placement
from torchsens.sampling.keys import Key
from torchsens.sampling.refinement import refine
from torchsens.sampling.simulation import OutOfTime, Simulation
from torchsens.sampling.tolerance import Tolerance

POOR = 0.01  # the p-value below which a fit says that it is poor
_ROUNDS, _PLANS = 12, 8  # of a search between looks at its plan, and the most such looks
_MOVES = 5  # of the final design
_SHORTER_STEPS = 3  # that are tried where all paths blow up


class Calibration:
    def __init__(
        self,
        call: Call,
        data: Data,
        placement: Placement,
        blocks: list[Block],
        noise_name: str,
        noise_prior: Any,
    ) -> None:
        self.call, self.data, self.placement = call, data, placement
        self._noise_name, self._noise_prior = noise_name, noise_prior
        self.generator = torch.Generator().manual_seed(call.run.stream(Key("designs")) % 2**63)
        self.space = Coordinates(blocks)
        self.values = self.space.values(self.space.start)
        self.path, self.rounds, self.rejected = [self.values], 0, 0
        self.lab: Laboratory | None = None
        self.posterior: Posterior | None = None
        self.alternatives: list[Tensor] = []
        self._trouble = ""  # why the model has no long run where the search is

    def run(self) -> None:
        """Sets the posterior, or warns of why there is none."""
        try:
            self._fit()
        except OutOfTime:
            limit, self.posterior = self.call.arguments.max_seconds, None
            return warn(f"stopped at max_seconds={limit}; this is the fit so far")
        if self._trouble:
            self.posterior = None
            warn(f"no long-time average at the parameters of the fit: {self._trouble}")
        elif not self.posterior:
            warn(
                "the fit has not come to rest: its steps kept failing, as they do at a bifurcation "
                "or on the edge of the model's domain. So it has no errors"
            )

    def _fit(self) -> None:
        try:
            self.lab = lab = Laboratory(self.call, self.data, self.placement, self.values)
        except NoLongRun as trouble:
            message = f"no long-time average at the parameters of the start: {trouble}"
            raise ValueError(message) from None
        plain, prior = with_stable_signs(lab, self.space), self._noise_prior
        noisy = with_noise(lab, plain, self._noise_name, prior)
        if noisy and prior is None:
            self._with_or_without_noise(lab, plain, noisy)
        else:
            space = noisy or plain
            self._sample(self._searched(Search.starting(lab, space, space.start)))
        self._look_elsewhere()

    def _with_or_without_noise(
        self, lab: Laboratory, plain: Coordinates, noisy: Coordinates
    ) -> None:
        """A model with no noise of its own cannot begin without the instrument's."""
        without, start = None, plain.start
        if lab.simulator().is_random:
            without = self._searched(Search.starting(lab, plain, start))
            if not hints_at_noise(without, noisy, self.generator):
                return self._sample(without)
            start = without.design.centre if without.rested else start
        search = self._searched(Search.starting(lab, noisy, torch.cat([start, noisy.start[-1:]])))
        evidence = significance(search.last) if search.last else 0.0
        if evidence > HINT / 2:
            self._sample(search)
        if found := self.posterior:
            evidence = significance(found.linear)
        if evidence > CALLED_FOR:
            return
        if not (without and without.rested):
            centre, axes = search.design
            design = Design(centre[:-1], torch.linalg.cholesky((axes @ axes.T)[:-1, :-1]))
            without = Search(lab, plain, design)
        self._sample(self._searched(without.resumed()))
        if found and self.posterior:
            self.posterior.add_bias(bias_of_leaving_out(found.u[:-1] - self.posterior.u, evidence))

    def _searched(self, search: Search) -> Search:
        """Until it rests where its plan holds. The plan is made anew wherever it does not."""
        lab, shortenings = search.lab, 0
        for _ in range(_PLANS):
            departure = search.design.centre
            run_together([search], _ROUNDS, self.generator, self._goes_on)
            self.rejected, search.rejected = self.rejected + search.rejected, 0
            if search.is_over and not (search.rested or search.last):
                if not lab.step_is_ours or (shortenings := shortenings + 1) > _SHORTER_STEPS:
                    raise DivergenceError(
                        "the paths or their summaries are not finite at the parameters that the "
                        "fit has reached; start elsewhere, or bound them with a prior"
                    )
                lab.coarsest += 2
                search = Search.starting(lab, search.space, search.design.centre)
            elif renewed := self._replanned(search, departure):
                search = renewed
            elif search.is_over:
                break
        return search

    def _replanned(self, search: Search, departure: Tensor) -> Search | None:
        """The search that must go on under a new plan, if any."""
        lab, values = search.lab, search.space.values(search.design.centre)
        before, self._trouble = lab.plan, lab.plan.problem.found.equilibrium.trouble
        is_guessed = search.rested and bool(self._trouble)
        try:
            if not (is_guessed or lab.has_left_plan(values)):
                return None
            lab.plan_at(values, roughly=not is_guessed)
        except (ValueError, DivergenceError) as trouble:  # the point is of our own choosing
            self._trouble = str(trouble) if before.memory else ""
            return None if is_guessed else _backed_off(search, departure)
        self._trouble = lab.plan.problem.found.equilibrium.trouble
        if search.rested and not self._trouble and _are_alike(before, lab.plan):
            return None
        if search.last and not search.rested:
            search.design = search.last.design
        return search.resumed()

    def _goes_on(self, search: Search) -> bool:
        """Reports a round. Before more simulations are pooled, the plan gets another look."""
        self.rounds, self.space = self.rounds + 1, search.space
        self.values = search.space.values(search.design.centre)
        self.path.append(self.values[: search.lab.entries])
        if search.last:
            numbers = dict(zip(search.space.labels, self.values.tolist()))
            misfit, done = float(search.last.residual.square().sum()), 1 - 0.9**self.rounds
            self.call.reporter.round(done / 2, self.rounds, misfit, self.rejected, numbers)
        return search.last is not None or not search.has_pooled

    def _sample(self, search: Search) -> None:
        """Sets the posterior, unless the search or its final sample will not come to rest."""
        self.posterior, lab, has_compared = None, search.lab, False
        self.space, self.values = search.space, search.space.values(search.design.centre)
        for move in range(_MOVES):
            if not search.rested:
                return
            final = None
            with suppress(Moved):
                final = FinalSample(search, self.generator)
                final.allowed_reach = 1 + move / 2
                if not has_compared:
                    has_compared, lab.excess = True, self._excess(final)
                    final.allowed_reach *= lab.excess is None
                    fit = final.linear.fit
                    lab.weigh_shape(fit.mean, final.linear.covariance, fit.slopes)
                    final.solve()
                if final.reach < final.allowed_reach:
                    final.look_again()  # so that no large sample is drawn at too long a step
                    refine(final, Tolerance(TOLERANCE), final.is_worth)
                if final.reach < final.allowed_reach:
                    self.posterior = Posterior(final)
                    self.space, self.values = search.space, self.posterior.values
                    return
            search = self._searched(search.resumed(final.linear if final else None))

    def _excess(self, final: FinalSample) -> Tensor | None:
        values = final.space.values(final.design.centre)

        def simulate(count: int) -> Tensor:
            return final.lab.recorded(values.expand(count, -1), "errors")

        return self.data.excess(final.linear.fit.scatter, simulate)

    def _look_elsewhere(self) -> None:
        if not (found := self.posterior):
            return
        trouble = self._trouble
        is_poor = found.p_value < POOR or bool(trouble)
        if found.is_free.any() and not is_poor:
            return  # a whole ridge fits as well, and the fit says so
        minima = other_minima(found, is_poor, self.generator)
        candidates = [(minimum.values, minimum.cost) for minimum in minima]
        to_beat = found.cost + margin(found) if trouble else found.cost - _lead(found)
        if minima and minima[0].cost < to_beat:
            self._sample(self._searched(minima[0].search.resumed()))
            if self.posterior and self.posterior.cost < to_beat and not self._trouble:
                candidates[:1] = [] if trouble else [(found.values, found.cost)]
                found, trouble = self.posterior, ""
            self.posterior, self.values, self._trouble = found, found.values, trouble
        limit = found.cost + margin(found)
        self.alternatives = [values for values, cost in candidates if cost < limit]


def _lead(found: Posterior) -> float:
    """In the cost, by which another minimum must be better to take this one's place."""
    return margin(found) if found.widening == 1 else min(margin(found), found.misfit / 4)


def _backed_off(search: Search, departure: Tensor) -> Search | None:
    """From a point that has no plan, back toward the `departure` until there is one."""
    for share in (0.9, 0.7, 0.3):
        centre = departure.lerp(search.design.centre, share)
        with suppress(ValueError, DivergenceError):
            search.lab.plan_at(search.space.values(centre), roughly=True)
            return Search(search.lab, search.space, search.design._replace(centre=centre))
    return None


def _are_alike(before: Simulation, after: Simulation) -> bool:
    """Whether a search that has rested under one plan would stay where it is under the other."""
    return after.stepper.step > before.stepper.step / 2 and after.memory <= 2 * before.memory
