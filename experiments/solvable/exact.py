"""Exact answers, in float64, from a system's law. Only a chaotic flow's law is sampled."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from experiments.solvable.cases import GAIN, Case
from experiments.solvable.flows import Homogeneous
from experiments.solvable.stated import joint
from experiments.solvable.systems import Factors

if TYPE_CHECKING:
    from experiments.solvable.models import Model


class Exact(NamedTuple):
    """Each field has a row for each statistic: its value, then its slope by each entry."""

    answer: Tensor
    # The size of the terms that an entry is made of, which is larger than it where they cancel:
    # the statistic's largest response to a relative change of any knob, in the entry's units.
    terms: Tensor
    # The statistic's standard deviation over the paths, in the entry's units.
    spread: Tensor
    # What turns a response to a knob's factor into the entry's units.
    units: Tensor
    # The value of the parameter that each slope is by.
    parameters: Tensor
    # Where a sample gave the value, how far each entry moves with it: 1 for the value itself, and
    # for a slope what the symmetry says. All zeros where the value is exact.
    per_value: Tensor


def table(value: Tensor, slopes: list[Tensor]) -> Tensor:
    """A value and its slopes by each parameter, laid out as `Exact.answer` is."""
    rows = value.numel()
    return torch.cat(
        [part.detach().cpu().double().reshape(rows, -1) for part in [value, *slopes]], 1
    )


def solve(model: "Model", T: float) -> Exact:
    """At the model's present parameters and start. T may be infinite."""
    case, panels = model.case, copy.deepcopy(model.panels).cpu().double()
    parameters = list(panels.parameters())
    dialled = {knob: factor for panel in panels for knob, factor in panel().items()}
    knobs = [*case.system.knobs, GAIN]
    # One more factor on each knob and on the start, to measure the response to it.
    probes = torch.ones(len(knobs) + 1, dtype=torch.float64, requires_grad=True)
    factors = {knob: probe * dialled.get(knob, 1.0) for knob, probe in zip(knobs, probes)}

    def slopes(output: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return list(torch.autograd.grad(output, inputs, retain_graph=True, materialize_grads=True))

    total = sum(factor.sum() for factor in dialled.values())
    units = table(torch.ones(()), slopes(total, parameters)).abs()
    entries = torch.cat([parameter.detach().flatten() for parameter in parameters])[None]
    rows = []
    for row, (value, deviation) in enumerate(_values(case, factors, probes[-1] * model.z0, T)):
        responses, *gradient = slopes(value, [probes, *parameters])
        terms, spread = responses.abs().max() * units, deviation.detach() * units
        per_value = torch.zeros_like(units)
        if case.system.chaotic and isinstance(statistic := case.statistics[row], Homogeneous):
            logarithm = statistic.degree * factors["scale"].log()
            per_value = table(torch.ones(()), slopes(logarithm, parameters))
        rows.append((table(value, gradient), terms, spread, units, entries, per_value))
    return Exact(*map(torch.cat, zip(*rows)))


def _values(case: Case, factors: Factors, z0: Tensor, T: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Each entry of the answer, and its deviation over the paths."""
    laws = partial(case.guise.law, case.system, factors)
    for stated in case.stated:
        direction = factors[GAIN] * case.statistics[0].direction
        yield from zip(*stated.exact(joint(case.system, laws, z0, T, stated.lags, direction)))
    for statistic in [] if case.stated else case.statistics:
        law = laws(z0, T, factors[GAIN] * statistic.direction)
        value, square = (
            statistic.moment(case.guise.weighted(case.system, law, T, power), power)
            for power in (1, 2)
        )
        yield value, (square - value**2).clamp(min=0).sqrt()
