"""When a measured gap is more than noise. The shared thresholds for settling and for biases."""

import math

from torch import Tensor

# Standard errors, for one number. A false alarm at the first only costs work, and happens once in
# 5,000 tests. One at the second ends in a warning or a refusal, and happens once in a million.
LIKELY, CERTAIN = 3.7, 4.9


def bonferroni(errors: float, tests: int) -> float:
    """The z that the largest of `tests` normals exceeds about as rarely as one exceeds `errors`."""
    return math.sqrt(errors**2 + 2 * math.log(tests))


def significant(
    gap: Tensor, error: Tensor, level: float, tests: int, slack: Tensor | float = 0.0
) -> Tensor:
    """`gap` where it exceeds what chance gives among so many `tests`, plus `slack`; else zero."""
    return gap.where(gap.abs() > bonferroni(level, tests) * error + slack, 0)


def significant_mean(gaps: Tensor, level: float, slack: Tensor | float = 0.0) -> Tensor:
    """`significant` for the mean of independent paths' `gaps`, (paths, ..., columns)."""
    error = gaps.std(0) / math.sqrt(len(gaps))
    return significant(gaps.mean(0), error, level, gaps.shape[-1], slack)
