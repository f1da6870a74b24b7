"""Whether a record's rows are close enough to average the model's seasons."""

import math
from dataclasses import replace

import torch

from torchsens.errors import warn
from torchsens.fitting.trials import Trials
from torchsens.problem import NOTHING
from torchsens.problem.term import linearised
from torchsens.programs.readouts import AtTimes
from torchsens.sampling.sampler import Sampler

_MOST_PHASES, _OFFSETS, _PATHS = 64, 8, 256
_SURE, _HARMLESS = 5, 1.0  # errors of the simulation; and of the data


def sees_all_phases(trials: Trials, key: int) -> bool:
    """Warns if the statistics depend on where in the period the rows fall, which is not known."""
    simulation, data, timeline = trials.simulation, trials.data, trials.problem.timeline
    period = timeline.period
    if not (period and data.dt and data.covariance is not None):
        return True
    turns = (
        n
        for n in range(1, _MOST_PHASES + 1)
        if abs(math.remainder(n * data.dt, period)) < 1e-6 * period
    )
    phases = next(turns, 0)
    if not phases or (trials.problem.dt and round(period / trials.problem.dt) == phases):
        return True
    offsets = round(period / phases / trials.problem.dt) if trials.problem.dt else _OFFSETS
    first, count = period * math.ceil(trials.span / period + 0.01), phases * offsets
    readout = AtTimes(trials.problem, [first + period * n / count for n in range(count)])
    sampler = Sampler(replace(simulation, readout=readout), NOTHING)
    batches = sampler.batches(key, trials.problem.pilot_paths(_PATHS))
    raw = torch.cat([sampler.samples(own)["value"].double().cpu() for own in batches])
    grids = raw.unflatten(1, (phases, offsets)).mean(1)
    changes = (grids - grids.mean(1, keepdim=True)).flatten(0, 1)
    gaps = linearised(trials.then, grids.mean((0, 1)), changes)[1].unflatten(0, grids.shape[:2])
    allowed = _SURE * gaps.std(0) / len(gaps) ** 0.5 + _HARMLESS * data.covariance.diagonal().sqrt()
    if (gaps.mean(0).abs() <= allowed).all():
        return True
    warn(
        f"the record's rows fall on only {phases} phases of the period, and the model's statistics "
        "depend on which. So the fit may be off by more than its errors; record more finely"
    )
    return False
