"""What warm-up has chosen. Apart from the model it is plain data, which a checkpoint stores."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torchsens import estimators, steppers
from torchsens.sampling.call.call import Call
from torchsens.sampling.checkpoints.keys import Key
from torchsens.sampling.simulation import Simulation
from torchsens.warmup.bumps.ladder import Rungs

# The fields of a `Simulation` that warm-up sets. The names are part of the checkpoint's format.
_TUNED = "strength", "slip", "gain", "coupling", "centre", "coarsest", "radius", "rate", "smooth"


@dataclass(frozen=True)
class Plan:
    simulation: Simulation  # the stepper, the estimator and their settings
    paths: int = 0  # that it was chosen for, if it was for a number
    rungs: Rungs | None = None  # if the planner chose the bumps
    unverifiable: str = ""  # why no plain run can confirm its answer, if none can
    complaint: str = ""  # a warning that applies for as long as the plan is used

    def to_dict(self) -> dict[str, Any]:
        simulation = self.simulation
        return {
            "estimator": type(simulation.estimator).__name__,
            "stepper": type(simulation.stepper).__name__,
            "step": simulation.stepper.step,
            "tuned": {name: getattr(simulation, name) for name in _TUNED},
            "rungs": self.rungs and [self.rungs.largest.tolist(), self.rungs.depth],
            "paths": self.paths,
            "unverifiable": self.unverifiable,
            "complaint": self.complaint,
        }

    @staticmethod
    def from_dict(data: dict[str, Any], outline: Simulation) -> "Plan":
        """The plan for the model of `outline`, which also has any objects that the user gave."""
        estimator, stepper, rungs = outline.estimator, outline.stepper, None
        if type(estimator).__name__ != data["estimator"]:
            estimator = getattr(estimators, data["estimator"])()
        if type(stepper).__name__ != data["stepper"]:
            stepper = getattr(steppers, data["stepper"])(data["step"])
        stepper = stepper.with_step(data["step"])
        simulation = replace(outline, estimator=estimator, stepper=stepper, **data["tuned"])
        if data["rungs"]:
            largest, depth = data["rungs"]
            rungs = Rungs(outline.problem.zero.new_tensor(largest), depth)
            simulation = replace(simulation, bumps=rungs.bumps)
        return Plan(simulation, data["paths"], rungs, data["unverifiable"], data["complaint"])


Chosen = TypeVar("Chosen", Plan, Plan | None)


def stored_plan(call: Call, name: str, outline: Simulation, choose: Callable[[], Chosen]) -> Chosen:
    """The run's plan of this name. `choose` makes it, unless the checkpoint has it already."""

    def plain_data() -> dict[str, Any] | None:
        plan = choose()
        return None if plan is None else plan.to_dict()

    data = call.run.keep(Key.of(outline.problem, name), plain_data)
    return data and Plan.from_dict(data, outline)
