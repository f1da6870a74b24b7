"""Whether the data call for a noise of measurement that nobody has stated."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsens.inference.parameters.coordinates import (
    Block,
    Coordinates,
    by_its_variance,
    with_prior,
)
from torchsens.inference.parameters.unknowns import Unknown
from torchsens.inference.posterior.posterior import Posterior
from torchsens.inference.search.gauss_newton import INVOLVED, Linearised
from torchsens.inference.search.regression import Design, Regression, sampled
from torchsens.inference.search.search import Search, round_size
from torchsens.inference.simulation.laboratory import Laboratory
from torchsens.inference.summaries.least_squares import Curves
from torchsens.model.state.start_distribution import seeded
from torchsens.sampling.summary import debiased

CALLED_FOR = 2.3  # errors, by which its variance must be above zero
_HINT, POSSIBLE = 1.2, 0.6  # and those that make it worth a search, and then a full sample


def with_noise(lab: Laboratory, space: Coordinates, name: str, law: Any) -> Coordinates | None:
    """With that noise as the last block, if the data could tell it from the others."""
    can_tell = len(lab.data.observed) > int((~space.has_prior).sum())
    if not (lab.data.may_have_noise and (can_tell or law is not None)):
        return None
    if lab.data.records:
        values = torch.cat([record.values for record in lab.data.records])
    else:
        values = lab.recorded(space.values(space.start).expand(2, -1), "noise")[0].double().cpu()
    deviations = (_largest_noise(values) / 2).sqrt()
    otherwise = values.nan_to_num(0).abs().mean(0) / 10
    deviations = deviations.where((deviations > 0) & deviations.isfinite(), otherwise)
    deviations = deviations.where(deviations > 0, 0.1)
    noise = _unknown(name, deviations if lab.data.noises > 1 else deviations.median(), law)
    return Coordinates(
        [*space.blocks, by_its_variance(noise) if law is None else with_prior(noise, law)]
    )


def with_noise_left(search: Search, data: Curves, name: str, law: Any) -> Search:
    """A search of least squares, extended by the noises that its residuals show."""
    assert search.last
    deviations, freedom = data.noises_left(search.last.fit.mean, search.last.fit.slopes)
    noise = _unknown(name, deviations.squeeze(0), law)
    block = Block(noise, deviations.log(), torch.exp, is_logarithm=torch.ones_like(freedom).bool())
    block = block if law is None else with_prior(noise, law)
    centre, axes = search.design
    widths = (2 * freedom).rsqrt().diag()
    design = Design(torch.cat([centre, block.start]), torch.block_diag(axes, widths))
    return Search(search.lab, Coordinates([*search.space.blocks, block]), design)


def hints_at_noise(search: Search, noisy: Coordinates, generator: torch.Generator) -> bool:
    """From one round where a search without that noise has ended. A poor fit is a hint too."""
    if not (search.rested and search.last) or search.last.heat(search.last.optimum) > 1.5:
        return True
    lab, space, design = search.lab, search.space, search.design
    pairs, near = round_size(lab, space)
    (sample,) = sampled(lab, space, [design], pairs, 3 * near, generator)
    if (fit := Regression.of(sample)) is None:
        return False
    on, off = (
        noisy.values(torch.cat([design.centre, variance])).expand(pairs, -1)
        for variance in (noisy.blocks[-1].start / 2, 0 * noisy.blocks[-1].start)
    )
    effect = torch.sub(*lab.summaries(on, off).chunk(2)).nanmean(0)
    # Rao's test: the residual, along what the noise does and no other parameter can.
    linear = Linearised(lab, space, design, fit, exact=False)
    others, effect = linear.whitening @ fit.slopes, linear.whitening @ effect
    effect = effect - others @ (others.pinverse() @ effect)
    return bool(effect @ linear.residual > _HINT * effect.norm())


def significance(linear: Linearised) -> float:
    """The largest of its variances at the optimum, in their errors."""
    count, z = len(linear.space.blocks[-1].start), linear.optimum
    rows, variances = linear.design.axes[-count:], linear.design.at(z)[-count:]
    errors = ((rows @ linear.inverse * rows).sum(1) * linear.heat(z)).sqrt()
    is_free = (rows @ linear.free).norm(dim=1) > INVOLVED * rows.norm(dim=1)
    return float((variances / errors).masked_fill(is_free, 0).max())


def is_needed(noisy: Posterior, without: Posterior | None) -> bool:
    """With few values, a variance is never many errors from zero; but the misfit can tell."""
    scale = max(1.0, noisy.misfit / max(1.0, noisy.linear.freedom))
    return without is None or without.misfit - noisy.misfit > (1.5 * CALLED_FOR) ** 2 * scale


def bias_of_leaving_out(shift: Tensor, score: float) -> Tensor:
    """Of a noise that is not quite called for, and whose fit would `shift` the other parameters."""
    return shift.sign() * debiased(shift, 1.5 * shift / max(score, 1.0))


def _unknown(name: str, start: Tensor, law: Any) -> Unknown:
    if isinstance(law, Distribution):
        with seeded(0):
            usual = law.sample(torch.Size([9])).median(0).values.to(start)
        start = usual.expand_as(start) if usual.shape in ((), start.shape) else start
    return Unknown(name, start, None, torch.zeros(0))


def _largest_noise(values: Tensor) -> Tensor:
    """A bound on the variance of white noise in each column, from the differences of its rows."""
    bounds = [
        (values.diff(n=n, dim=0).square().nanmean(0) / math.comb(2 * n, n)).nan_to_num(math.inf)
        for n in (1, 2, 3, 4)
    ]
    return torch.stack(bounds).amin(0)
