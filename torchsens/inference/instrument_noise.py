"""Whether the data call for a noise of measurement that nobody has stated."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsens.inference.coordinates import Block, Coordinates, by_its_variance, with_prior
from torchsens.inference.gauss_newton import INVOLVED, Linearised
from torchsens.inference.laboratory import Laboratory
from torchsens.inference.regression import Regression, sampled
from torchsens.inference.search import Search, round_size
from torchsens.inference.unknowns import Unknown
from torchsens.problem.law import seeded
from torchsens.sampling.summary import debiased

CALLED_FOR = 2.3  # errors, by which its variance must be above zero
_HINT, POSSIBLE = 1.2, 0.6  # and those that make it worth a search, and then a full sample


def with_noise(lab: Laboratory, space: Coordinates, name: str, law: Any) -> Coordinates | None:
    """With that noise as the last coordinate, if the data could tell it from the others."""
    can_tell = len(lab.data.observed) > int((~space.has_prior).sum())
    if not (lab.data.may_have_noise and (can_tell or law is not None)):
        return None
    if lab.data.records:
        values = torch.cat([record.values for record in lab.data.records])
    else:
        values = lab.recorded(space.values(space.start).expand(2, -1), "noise")[0].double().cpu()
    deviation = (_largest_noise(values) / 2) ** 0.5
    if not 0 < deviation < math.inf:
        deviation = float(values.nan_to_num(0).abs().mean()) / 10 or 0.1
    return Coordinates([*space.blocks, _noise_block(name, deviation, law)])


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
        for variance in (noisy.start[-1:] / 2, 0 * noisy.start[-1:])
    )
    effect = torch.sub(*lab.summaries(on, off).chunk(2)).nanmean(0)
    # Rao's test: the residual, along what the noise does and no other parameter can.
    linear = Linearised(lab, space, design, fit, exact=False)
    others, effect = linear.whitening @ fit.slopes, linear.whitening @ effect
    effect = effect - others @ (others.pinverse() @ effect)
    return bool(effect @ linear.residual > _HINT * effect.norm())


def significance(linear: Linearised) -> float:
    """The variance at the optimum, in its errors."""
    row, z = linear.design.axes[-1], linear.optimum
    if (row @ linear.free).norm() > INVOLVED * row.norm():
        return 0.0
    return float(linear.design.at(z)[-1] / (row @ linear.inverse @ row * linear.heat(z)).sqrt())


def bias_of_leaving_out(shift: Tensor, score: float) -> Tensor:
    """Of a noise that is not quite called for, and whose fit would `shift` the other parameters."""
    return shift.sign() * debiased(shift, 1.5 * shift / max(score, 1.0))


def _noise_block(name: str, deviation: float, law: Any) -> Block:
    if isinstance(law, Distribution):
        with seeded(0):
            deviation = float(law.sample(torch.Size([9])).median())
    noise = Unknown(name, torch.tensor(deviation, dtype=torch.float64), None, torch.zeros(0))
    if law is not None:
        return with_prior(noise, law)
    return by_its_variance(noise)


def _largest_noise(values: Tensor) -> float:
    """A bound on the variance of white noise in (rows, columns), from their differences."""
    bounds = [
        (values.diff(n=n, dim=0).square().nanmean(0) / math.comb(2 * n, n)).nan_to_num(math.inf)
        for n in (1, 2, 3, 4)
    ]
    return float(torch.stack(bounds).amin(0).median())
