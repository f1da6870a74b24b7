"""Decide whether the data call for a measurement noise that the user has not stated."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from torchsens.inference.parameters.coordinates import (
    Block,
    Coordinates,
    by_its_variance,
    with_prior,
)
from torchsens.inference.parameters.unknowns import Unknown
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.search.design import Design
from torchsens.inference.search.gauss_newton import INVOLVED, Linearised
from torchsens.inference.search.regression import Regression, sampled
from torchsens.inference.search.search import Search, round_size
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.inference.summaries.least_squares import LeastSquaresData
from torchsens.model.state.start_distribution import seeded
from torchsens.sampling.summary import debiased

# The standard errors by which the noise's variance must be above zero:
SIGNIFICANT_SCORE = 2.3  # to keep the noise
_WORTH_A_SEARCH = 1.2
PLAUSIBLE_SCORE = 0.6  # after that search, to be worth a final sample


def with_noise(lab: Laboratory, space: Coordinates, name: str, law: Any) -> Coordinates | None:
    """`space` with the instrument's noise as its last block.

    None if the data have no unstated noise, or if it has no prior and there are too few statistics
    to tell it from the other unknowns.
    """
    is_identifiable = len(lab.data.observed) > int((~space.has_prior).sum())
    if not (lab.data.may_have_noise and (is_identifiable or law is not None)):
        return None
    if lab.data.records:
        values = torch.cat([record.values for record in lab.data.records])
    else:
        values = lab.recorded(space.values(space.start).expand(2, -1), "noise")[0].double().cpu()
    deviations = (_noise_variance_bound(values) / 2).sqrt()
    fallback = values.nan_to_num(0).abs().mean(0) / 10
    deviations = deviations.where((deviations > 0) & deviations.isfinite(), fallback)
    deviations = deviations.where(deviations > 0, 0.1)
    noise = _noise_unknown(name, deviations if lab.data.noises > 1 else deviations.median(), law)
    return Coordinates(
        [*space.blocks, by_its_variance(noise) if law is None else with_prior(noise, law)]
    )


def with_residual_noise(search: Search, data: LeastSquaresData, name: str, law: Any) -> Search:
    """Extend a least-squares search by the noises, which start at the size of its residuals."""
    assert search.last
    deviations, freedom = data.residual_noises(search.last.fit.mean, search.last.fit.slopes)
    noise = _noise_unknown(name, deviations.squeeze(0), law)
    block = Block(noise, deviations.log(), torch.exp, is_logarithm=torch.ones_like(freedom).bool())
    block = block if law is None else with_prior(noise, law)
    lab = search.lab
    # The noises are new statistics, and the model has not missed them.
    lab.discrepancy = pad(lab.discrepancy.expand(len(data.observed)), (0, len(freedom)))
    centre, axes, warps = search.design
    axes = torch.block_diag(axes, (2 * freedom).rsqrt().diag())
    design = Design(torch.cat([centre, block.start]), axes, pad(warps, (0, len(freedom))))
    return Search(lab, Coordinates([*search.space.blocks, block]), design)


def hints_at_noise(search: Search, noisy: Coordinates, generator: torch.Generator) -> bool:
    """Whether to search with the instrument's noise too. A poor fit counts as a hint.

    It simulates one more round, at the point where the `search` without that noise ended.
    """
    if (
        not (search.has_converged and search.last)
        or search.last.overdispersion(search.last.optimum) > 1.5
    ):
        return True
    lab, space, design = search.lab, search.space, search.design
    pairs, near = round_size(lab, space)
    (sample,) = sampled(lab, space, [design], pairs, 3 * near, generator)
    if (fit := Regression.of(sample, lab.data.observed)) is None:
        return False
    noise_on, noise_off = (
        noisy.values(torch.cat([design.centre, variance])).expand(pairs, -1)
        for variance in (noisy.blocks[-1].start / 2, 0 * noisy.blocks[-1].start)
    )
    effect = torch.sub(*lab.summaries(noise_on, noise_off).chunk(2)).nanmean(0)
    # Rao's score test, along the part of the noise's effect that no other parameter can mimic.
    linear = Linearised(lab, space, design, fit, exact=False)
    other_effects, effect = linear.whitening @ fit.slopes, linear.whitening @ effect
    effect = effect - other_effects @ (other_effects.pinverse() @ effect)
    return bool(effect @ linear.residual > _WORTH_A_SEARCH * effect.norm())


def significance(linear: Linearised) -> float:
    """The largest of the noise's variances at the optimum, each over its standard error."""
    count, z = len(linear.space.blocks[-1].start), linear.optimum
    rows, variances = linear.design.axes[-count:], linear.design.at(z)[-count:]
    errors = ((rows @ linear.inverse * rows).sum(1) * linear.overdispersion(z)).sqrt()
    is_free = (rows @ linear.free).norm(dim=1) > INVOLVED * rows.norm(dim=1)
    return float((variances / errors).masked_fill(is_free, 0).max())


def is_needed(noisy: Posterior, without: Posterior | None) -> bool:
    """Whether the noise lowers the misfit enough to be kept.

    With few values a variance is never many errors from zero, but the misfit can still tell.
    """
    scale = max(1.0, noisy.misfit / max(1.0, noisy.linear.freedom))
    return without is None or without.misfit - noisy.misfit > (1.5 * SIGNIFICANT_SCORE) ** 2 * scale


def bias_of_leaving_out(shift: Tensor, score: float) -> Tensor:
    """The bias from leaving out a doubtful noise, whose fit would `shift` the other parameters."""
    return shift.sign() * debiased(shift, 1.5 * shift / max(score, 1.0))


def _noise_unknown(name: str, start: Tensor, law: Any) -> Unknown:
    """The noise as an unknown. If it has a prior, it starts near that prior's median."""
    if isinstance(law, Distribution):
        with seeded(0):
            median = law.sample(torch.Size([9])).median(0).values.to(start)
        start = median.expand_as(start) if median.shape in ((), start.shape) else start
    return Unknown(name, start, None, torch.zeros(0))


def _noise_variance_bound(values: Tensor) -> Tensor:
    """A bound on the variance of white noise in each column, from the differences of its rows."""
    bounds = [
        (values.diff(n=n, dim=0).square().nanmean(0) / math.comb(2 * n, n)).nan_to_num(math.inf)
        for n in (1, 2, 3, 4)
    ]
    return torch.stack(bounds).amin(0)
