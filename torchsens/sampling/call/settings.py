"""The `settings` that a result reports."""

from dataclasses import replace
from typing import Any

from torchsens.estimators import Pathwise, Spring
from torchsens.model.delay_model import counts_of
from torchsens.sampling.paths.sampler import Sampler

Settings = dict[str, Any]

UNFINISHED: Settings = dict.fromkeys(("estimator", "stepper", "mode"), "none") | {"step": 0.0}


def describe(sampler: Sampler) -> Settings:
    """The settings that were chosen, as plain data."""
    simulation = sampler.simulation
    estimator = simulation.estimator
    if isinstance(estimator, Spring) and not simulation.slip:
        estimator = replace(estimator, strength=simulation.strength)
    settings: Settings = {"estimator": repr(estimator)} if estimator else {}
    if simulation.slip:
        form = "gain" if simulation.gain else "pull"
        settings |= {"slip": simulation.slip, form: simulation.strength}
    elif isinstance(estimator, Spring | Pathwise):
        settings["spring"] = simulation.strength
    if counts := counts_of(simulation.problem):
        settings["coefficients"] = max(counts)
    stepper = simulation.stepper
    return settings | {"stepper": repr(stepper), "step": stepper.step, "mode": sampler.mode}
