"""The `settings` that a result reports.

Users' programs expect `spring`, `window` and `by_window` from a default call, so a result holds
them whichever estimator answers.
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
    """`settings`, with the spring and the window of the `first` attempt where it has none."""
    return settings | {n: first[n] for n in ("window", "spring") if n in first.keys() - settings}


def of_winner(details: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """The fields of the winner's estimate, when the `first` estimator in a race has lost.

    The loser supplies the spring that is shown, and any field that the winner lacks.
    """
    spring = {name: setting for name, setting in first["settings"].items() if name == "spring"}
    settings = inherited(details["settings"], first["settings"])
    return first | details | {"settings": settings | spring}


def without_spring(settings: Settings) -> Settings:
    """`settings` with placeholders for the spring and window, if a default call tried no spring."""
    window = {"window": settings["duration"]} if "duration" in settings else {}
    return {"spring": 0.0} | window | settings
