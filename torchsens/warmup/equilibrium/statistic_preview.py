"""A first estimate of a `Statistic` in the stationary law, as the burn-in has seen only φ."""

from dataclasses import replace
from typing import Any

import torch

from torchsens.model import NOTHING
from torchsens.model.observables.term import influence
from torchsens.programs.readouts import WindowedAverage
from torchsens.sampling.paths.sampler import Sampler, check_finite
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.pilots.default_stepper import scheme

_PATHS, _EXPENSIVE_PATHS, _MEMORIES = 256, 16, 8


def preview_statistic(settled: Simulation, key: int) -> dict[str, Any]:
    """The fields of an `Equilibrium` that describe the statistic, as plain data."""
    problem, law = settled.problem, settled.problem.found.equilibrium
    readout = WindowedAverage(problem.timeline.whole(max(law.memory, law.step)), 0, _MEMORIES, [0])
    sampler = Sampler(replace(settled, stepper=scheme(problem, law.step), readout=readout), NOTHING)
    batches = sampler.batches(
        key, _EXPENSIVE_PATHS if law.expensive else problem.pilot_paths(_PATHS)
    )
    raw = torch.cat([sampler.samples(batch)["value"][:, 0] for batch in batches])
    check_finite({"value": raw})
    assert sampler.reduction
    value, influences = influence(sampler.reduction.then, raw)
    spread = influences.std(0) * sampler.readout.duration**0.5  # type: ignore[attr-defined]
    fields = {"centre": raw.mean(0), "value": value, "spread": spread}
    return {name: tensor.nan_to_num(0, 0, 0).tolist() for name, tensor in fields.items()}
