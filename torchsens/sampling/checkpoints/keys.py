"""The names under which a run keeps its decisions and its samples."""

from typing import Any, NamedTuple

from torchsens.model import Problem
from torchsens.model.delay_model import resolution_of


class Key(NamedTuple):
    """What was decided or sampled. The fields are part of the checkpoint's format."""

    kind: str
    sigma: float | None = None  # the noise level, in an extrapolation
    amended: bool = False  # whether it is for the model as the audit corrected it
    depth: int | None = None  # halvings, of a level's step or of a bump
    step: float | None = None
    block: float | None = None
    redone: bool = False  # whether it belongs to the second attempt, after a failed check
    legs: int | None = None  # of a path, where the block alone does not tell two runs apart
    coefficients: str | None = None  # of a delay's past. Every number of them has the same stream
    value: float | None = None  # of the parameter, along a response curve

    @staticmethod
    def of(problem: Problem, kind: str, depth: int | None = None, **lengths: float) -> "Key":
        """The key for this problem, with its noise level and `lengths` rounded to six digits."""
        sigma = None if problem.model.level is None else float(f"{problem.model.level:g}")
        rounded: dict[str, Any] = {name: float(f"{length:g}") for name, length in lengths.items()}
        return Key(kind, sigma, problem.found.amended, depth, **rounded).resolved_as(problem)

    def resolved_as(self, problem: Problem) -> "Key":
        return self._replace(coefficients=resolution_of(problem))

    def to_dict(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in self._asdict().items()
            if value is not None and value is not False
        }

    @property
    def stream(self) -> str:
        """With the seed, this text picks the random numbers. Changing it changes seeded results."""
        level = "" if self.sigma is None else f"sigma {self.sigma:g}: "
        if self.kind in ("plain", "pair"):
            return f"({self.kind!r}, {self.depth})"
        if self.kind == "average":
            return f"{level}step {self.step:g}, block {self.block:g}"
        if self.kind in ("bumped", "unbumped"):  # all the bumps share their noise
            return f"{level}differences {self.step} {self.block}"
        rest = (f" {number:g}" for number in self[3:6] if number is not None)
        return level + ("" if self.kind == "extra" else self.kind) + "".join(rest)
