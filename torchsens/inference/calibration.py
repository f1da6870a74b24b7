"""The stages of a fit: search, decide on the instrument's noise, sample, try other starts."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchsens.errors import DivergenceError, warn
from torchsens.inference.instrument_noise import (
    PLAUSIBLE_SCORE,
    SIGNIFICANT_SCORE,
    bias_of_leaving_out,
    hints_at_noise,
    is_needed,
    significance,
    with_noise,
    with_residual_noise,
)
from torchsens.inference.other_minima import are_distinct, lead, margin, other_minima
from torchsens.inference.parameters.coordinates import Block, Coordinates
from torchsens.inference.parameters.signs import with_stable_signs
from torchsens.inference.parameters.unknowns import Placement
from torchsens.inference.posterior.delay_bias import with_delay_bias
from torchsens.inference.posterior.final_sample import TOLERANCE, OptimumMoved, without_false_slopes
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.posterior.saturation import with_saturated_entries
from torchsens.inference.search.design import Design
from torchsens.inference.search.planned_search import search_with_replanning
from torchsens.inference.search.search import Search
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.inference.simulation.planning import NoLongRun
from torchsens.inference.summaries.data import Data, Recorded
from torchsens.inference.summaries.least_squares import MOST_SERIES, LeastSquaresData
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import OutOfTime

_MAX_FINAL_DESIGNS = 5  # the most designs at which a final sample is tried


class Calibration:
    """One fit in progress. Its attributes hold the best answer so far."""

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
        self.is_late = False  # whether max_seconds has cut it short

    def run(self) -> None:
        """Set `posterior`, or warn of why there is none."""
        try:
            self._fit()
            self._try_other_starts()
            if self.posterior:
                self.posterior.follow_any_ridge()
        except OutOfTime:
            self.is_late = True
            warn(
                f"stopped at max_seconds={self.call.arguments.max_seconds}; this is the fit so far"
            )
        if found := self.posterior:
            self.lab, self.space, self.values = found.linear.lab, found.space, found.values
        if self.lab and self.lab.trouble:
            self.posterior = None
            if not self.is_late:
                warn(f"no long-time average at the parameters of the fit: {self.lab.trouble}")
        elif not (found or self.is_late):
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
        plain_space, prior = with_stable_signs(lab, self.space), self._noise_prior
        if curves := self._as_curves(lab, plain_space):
            self.posterior = self._by_least_squares(lab, curves, plain_space)
            return
        noisy_space = with_noise(lab, plain_space, self._noise_name, prior)
        if noisy_space and prior is None:
            self.posterior = self._with_or_without_noise(lab, plain_space, noisy_space)
        else:
            space = noisy_space or plain_space
            self.posterior = self._posterior_from(
                self._run_search(Search.starting(lab, space, space.start))
            )

    def _as_curves(self, lab: Laboratory, space: Coordinates) -> LeastSquaresData | None:
        """The data for least squares, or None if that does not apply.

        It applies if the user gave no summary, and the model makes the same records every time.
        """
        data, nearby = self.data, space.start + space.first_width / 4  # a noise may start at zero
        if not (isinstance(data, Recorded) and data.is_of_shape is not None):
            return None
        has_few_series = len(data.records) * lab.simulator().instrument.columns <= MOST_SERIES
        if not (has_few_series and lab.repeats(space.values(nearby))):
            return None
        return LeastSquaresData(data, lab.plan.problem.zero.dtype)

    def _by_least_squares(
        self, lab: Laboratory, data: LeastSquaresData, space: Coordinates
    ) -> Posterior | None:
        if data.may_have_noise and len(data.observed) <= len(space.start):
            raise ValueError(
                "there are too few values to tell the instrument's noise; give it as `noise`"
            )
        self.data = data
        lab.take(data)
        search = self._run_search(Search.starting(lab, space, space.start))
        if data.may_have_noise and search.has_converged:
            search = with_residual_noise(search, data, self._noise_name, self._noise_prior)
            search = self._run_search(search)
        return self._posterior_from(search)

    def _with_or_without_noise(
        self, lab: Laboratory, plain: Coordinates, noisy: Coordinates
    ) -> Posterior | None:
        """Fit with an instrument's noise if the data call for one, and else without."""
        plain_search, start = None, plain.start
        if lab.simulator().is_random:  # a deterministic model cannot be fitted without that noise
            plain_search = self._run_search(Search.starting(lab, plain, start))
            if not hints_at_noise(plain_search, noisy, self.generator):
                return self._posterior_from(plain_search)
            start = plain_search.design.centre if plain_search.has_converged else start
        noisy_search = self._run_search(
            Search.starting(lab, noisy, torch.cat([start, noisy.blocks[-1].start]))
        )

        # A search finds the noise only roughly, so a final sample decides unless it is plainly
        # zero.
        score = significance(noisy_search.last) if noisy_search.last else 0.0
        if (
            noisy_posterior := self._posterior_from(noisy_search)
            if score > PLAUSIBLE_SCORE
            else None
        ):
            score = significance(noisy_posterior.linear)
        if score > SIGNIFICANT_SCORE:
            return noisy_posterior

        if not (plain_search and plain_search.has_converged):
            centre, axes, warps = (part[: len(start)] for part in noisy_search.design)
            design = Design(centre, torch.linalg.cholesky(axes @ axes.T), warps)
            plain_search = Search(lab, plain, design)
        posterior = self._posterior_from(self._run_search(plain_search.resumed()))
        if noisy_posterior and is_needed(noisy_posterior, posterior):
            return noisy_posterior
        if noisy_posterior and posterior:
            posterior.add_bias(
                bias_of_leaving_out(noisy_posterior.u[: len(start)] - posterior.u, score)
            )
        return posterior

    def _run_search(self, search: Search) -> Search:
        return search_with_replanning(search, self.generator, self._report_round)

    def _report_round(self, search: Search) -> None:
        self.rounds, self.rejected = self.rounds + 1, self.rejected + search.has_just_retreated
        self.space, self.values = search.space, search.space.values(search.design.centre)
        self.path.append(self.values[: search.lab.entries])
        if search.last:
            parameters = dict(zip(search.space.labels, self.values.tolist()))
            misfit, progress = float(search.last.residual.square().sum()), 1 - 0.9**self.rounds
            self.call.reporter.round(progress / 2, self.rounds, misfit, self.rejected, parameters)

    def _posterior_from(self, search: Search) -> Posterior | None:
        """The posterior from a final sample. None if it or the search does not converge."""
        has_weighed = False
        for move in range(_MAX_FINAL_DESIGNS):
            if not search.has_converged:
                return None
            final = None
            with suppress(OptimumMoved):
                final = without_false_slopes(search, self.generator, allowed_reach=1 + move / 2)
                if not has_weighed:
                    has_weighed = True
                    final.weigh_the_data()
                final.complete(TOLERANCE)
                return with_delay_bias(final, with_saturated_entries(Posterior(final)))
            search = self._run_search(search.resumed(final.linear if final else None))
        return None

    def _try_other_starts(self) -> None:
        """Search from other starts. Adopt a better minimum, and list those that fit as well."""
        if not (first := self.posterior):
            return
        # With no long-time average at the first fit, any rival that fits as well is better.
        lacks_long_run = bool(first.linear.lab.trouble)
        is_poor = first.is_poor or lacks_long_run
        if first.is_free.any() and not is_poor:
            return  # a whole ridge fits as well, and the fit says so
        rivals, best = other_minima(first, is_poor, self.generator), first
        costs = [(rival.values, rival.cost) for rival in rivals]
        to_beat = first.cost + (margin(first) if lacks_long_run else -lead(first))
        if rivals and rivals[0].cost < to_beat:
            with suppress(DivergenceError):
                found = self._posterior_from(self._run_search(rivals[0].search.resumed()))
                if found and found.cost < to_beat and not found.linear.lab.trouble:
                    best = found
                    costs = costs[1:] + [(first.values, first.cost)] * (not lacks_long_run)
        self.posterior = best
        self.alternatives = [
            values
            for values, cost in costs
            if cost < best.cost + margin(best) and are_distinct(values, best.values, best)
        ]
