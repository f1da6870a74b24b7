"""Functions of the time and the conditions, in which a record's mean is expanded."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_MAX_GROUPS = 6  # sets of conditions, up to which each has a pattern of its own
_KNOTS = 4, 6, 9, 14, 20, 30, 45
_HARMONICS = 2, 3, 4, 6
_MOST_FUNCTIONS = 96


class Rows(NamedTuple):
    """What is known of each value of one column, over all the records."""

    times: Tensor
    records: Tensor  # the number of its record
    started: Tensor  # whether that record began at an x0
    conditions: Tensor  # (values, n)
    variances: Tensor  # of the instrument, as stated


class PatternBasis(NamedTuple):
    functions: Tensor  # (values, n)
    labels: list[str]

    def __mul__(self, other: "PatternBasis") -> "PatternBasis":  # type: ignore[override]
        functions = (self.functions[:, :, None] * other.functions[:, None]).flatten(1)
        return PatternBasis(functions, [a + b for a in self.labels for b in other.labels])

    def independent(self) -> "PatternBasis":
        """The basis without any function that the earlier ones span."""
        kept: list[int] = []
        span = self.functions[:, :0]
        for index, function in enumerate(self.functions.T):
            residual = function - span @ (span.T @ function)
            if residual.norm() > 1e-3 * function.norm():
                kept = [*kept, index]
                span = torch.cat([span, residual[:, None] / residual.norm()], 1)
        return PatternBasis(self.functions[:, kept], [self.labels[index] for index in kept])


def by_condition(rows: Rows) -> PatternBasis:
    """An indicator for each set of conditions if those are few, and else cubics in their ranks."""
    sets, group = rows.conditions.unique(dim=0, return_inverse=True)
    if len(sets) <= _MAX_GROUPS:
        labels = [f" under conditions {n}" * (len(sets) > 1) for n in range(len(sets))]
        return PatternBasis(one_hot(group).double(), labels)
    functions, labels = [torch.ones_like(rows.times)], [""]
    for number, condition in enumerate(rows.conditions.T):
        ranks = condition.unique(return_inverse=True)[1].double()
        for power in (1, 2, 3) if ranks.any() else ():
            functions.append((2 * ranks / ranks.max() - 1) ** power)
            labels.append(f" times condition {number} to the power {power}")
    return PatternBasis(torch.stack(functions, 1), labels).independent()


def by_season(times: Tensor, period: float, harmonics: int) -> PatternBasis:
    """A constant, and the first `harmonics` of the period if there is one."""
    functions, labels = [torch.ones_like(times)], [""]
    for n in range(1, 1 + harmonics * bool(period)):
        phases = math.tau * n * times / period
        functions += [phases.cos(), phases.sin()]
        labels += [f" times the season's cosine {n}", f" times the season's sine {n}"]
    return PatternBasis(torch.stack(functions, 1).round(decimals=9), labels)


def by_time(times: Tensor, count: int) -> PatternBasis:
    """Up to `count` hat functions, with equally many distinct times between any two knots."""
    distinct = times.unique()
    knots = distinct[torch.linspace(0, len(distinct) - 1, count).round().long().unique()]
    functions = torch.ones_like(times)[:, None]
    if len(knots) > 1:
        right = torch.bucketize(times, knots).clamp(1, len(knots) - 1)
        share = ((times - knots[right - 1]) / knots.diff()[right - 1])[:, None]
        hats = torch.eye(len(knots)).to(times)
        functions = hats[right - 1].lerp(hats[right], share)
    return PatternBasis(functions, [f" near time {knot:.3g}" for knot in knots.tolist()])


def pattern_of(rows: Rows, values: Tensor, period: float, *, brief: bool) -> PatternBasis:
    """The basis that Schwarz's criterion picks, with the previous value as a further regressor."""
    conditions, started = by_condition(rows), rows.started
    sizes = _KNOTS if started.any() else _HARMONICS if period else _HARMONICS[:1]
    previous = values.roll(1) * (rows.records == rows.records.roll(1))

    def basis(size: int) -> PatternBasis:
        season = by_season(rows.times, period, min(size, _HARMONICS[-1]))
        transient = by_time(rows.times.where(started, rows.times[started.byte().argmax()]), size)
        both = [season.functions * ~started[:, None], transient.functions * started[:, None]]
        return (
            PatternBasis(torch.cat(both, 1), season.labels + transient.labels) * conditions
        ).independent()

    def criterion(candidate: PatternBasis) -> float:
        regressors, count = torch.cat([candidate.functions, previous[:, None]], 1), len(values)
        residuals = values - regressors @ (regressors.pinverse() @ values)
        log_variance = float(residuals.square().mean().log())
        return count * log_variance + regressors.shape[1] * math.log(count)

    candidates = [basis(sizes[0])]
    for size in () if brief else sizes[1:]:
        if len((finer := basis(size)).labels) > min(_MOST_FUNCTIONS, 0.6 * len(values)):
            break
        candidates.append(finer)
    return min(candidates, key=criterion) if candidates[1:] else candidates[0]
