"""The arguments that all the public calls share."""

from dataclasses import dataclass, fields
from typing import Any, Self

import torch

from torchsens.backends.choice import BACKENDS
from torchsens.errors import one_of, positive, whole
from torchsens.estimators import Estimator, FiniteDifference
from torchsens.results.progress.tensorboard import check_writer
from torchsens.sampling.paths.derivatives import MODES
from torchsens.sde import Map
from torchsens.steppers import Iteration, Stepper
from torchsens.utils.files import PathLike


@dataclass(frozen=True, kw_only=True)
class Arguments:
    estimator: Estimator | None
    stepper: Stepper | None
    seed: int | None
    backend: str
    progress: bool | None
    writer: Any
    group: Any
    check: bool = True
    mode: str = "auto"
    max_seconds: float | None = None
    checkpoint: PathLike | None = None

    @classmethod
    def among(cls, given: dict[str, Any]) -> Self:
        """Pick the shared arguments by name from a public call's `locals()`."""
        chosen = {field.name: given[field.name] for field in fields(cls) if field.name in given}
        if isinstance(model := given.get("sde"), Map):
            if chosen["stepper"] is not None:
                raise ValueError("a Map is its own stepper; leave out `stepper`")
            chosen["stepper"] = Iteration(model.dt)
        return cls(**chosen)

    def validate(self) -> None:
        kinds = ("estimator", Estimator, "Spring()"), ("stepper", Stepper, "Euler(dt)")
        for name, kind, example in kinds:
            if not isinstance(getattr(self, name), kind | None):
                raise TypeError(
                    f"{name} must be an object like {example}, got {getattr(self, name)!r}"
                )
        one_of("backend", self.backend, BACKENDS)
        one_of("mode", self.mode, MODES)
        if not isinstance(self.check, bool):
            raise TypeError(f"check must be True or False, got {self.check!r}")
        check_writer(self.writer)
        if self.seed is not None:
            whole("seed", self.seed, 0)
        if self.max_seconds is not None:
            positive("max_seconds", self.max_seconds)

    def drawn_seed(self) -> int:
        """The user's seed, or else one drawn from torch's global generator."""
        return int(torch.randint(2**62, (), device="cpu") if self.seed is None else self.seed)

    def require_bump(self, call: str) -> None:
        if self.estimator == FiniteDifference():
            raise ValueError(f"{call} at a finite T needs a number: FiniteDifference(bump)")

    @property
    def rule(self) -> Any:
        """The user's rule for adaptive steps, or None."""
        return getattr(self.stepper, "rule", None)
