"""The settings that a result reports, and those that it holds only because programs read them.

A default call once always ran the spring, so programs expect `spring`, `window` and `by_window`
whichever estimator answers.
"""

from dataclasses import replace
from typing import Any

from torchsens.estimators import Pathwise, Spring
from torchsens.sampling.paths.sampler import Sampler

Settings = dict[str, Any]

UNFINISHED: Settings = dict.fromkeys(("estimator", "stepper", "mode"), "none")
UNFINISHED |= dict.fromkeys(("step", "spring"), 0.0)


def describe(sampler: Sampler) -> Settings:
    """The settings that were chosen, as plain data."""
    simulation = sampler.simulation
    estimator = simulation.estimator
    if isinstance(estimator, Spring) and not simulation.slip:
        estimator = replace(estimator, strength=simulation.strength)
    settings: Settings = {"estimator": repr(estimator)} if estimator else {}
    settings |= {"spring": simulation.strength} if isinstance(estimator, Spring | Pathwise) else {}
    if simulation.slip:
        form = "gain" if simulation.gain else "pull"
        settings |= {"slip": simulation.slip, form: simulation.strength}
    stepper = simulation.stepper
    return settings | {"stepper": repr(stepper), "step": stepper.step, "mode": sampler.mode}


def inherited(settings: Settings, first: Settings) -> Settings:
    """With the spring and the window of what ran `first`, where it has none of its own."""
    return settings | {n: first[n] for n in ("window", "spring") if n in first.keys() - settings}


def of_winner(details: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """The fields of an estimate, if the `first` in the race lost. Its spring is the one shown."""
    spring = {name: own for name, own in first["settings"].items() if name == "spring"}
    settings = inherited(details["settings"], first["settings"])
    return first | details | {"settings": settings | spring}


def without_spring(settings: Settings) -> Settings:
    """For a default call that tried none."""
    window = {"window": settings["duration"]} if "duration" in settings else {}
    return {"spring": 0.0} | window | settings
