"""Functions of the time and the conditions, in which a record's mean is expanded."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

_GROUPS = 6  # sets of conditions, up to which each has a pattern of its own
_KNOTS = 4, 6, 9, 14, 20, 30, 45
_HARMONICS = 2, 3, 4, 6
_MOST_FUNCTIONS = 96


class Rows(NamedTuple):
    """What is known of each value of one column, over all the records."""

    times: Tensor
    records: Tensor  # the number of its record
    started: Tensor  # whether that began at an x0
    conditions: Tensor  # (values, n)
    variances: Tensor  # of the instrument, as stated


class PatternBasis(NamedTuple):
    functions: Tensor  # (values, n)
    labels: list[str]

    def __mul__(self, other: "PatternBasis") -> "PatternBasis":  # type: ignore[override]
        functions = (self.functions[:, :, None] * other.functions[:, None]).flatten(1)
        return PatternBasis(functions, [a + b for a in self.labels for b in other.labels])

    def independent(self) -> "PatternBasis":
        """Without the functions that those before them span."""
        kept: list[int] = []
        span = self.functions[:, :0]
        for place, function in enumerate(self.functions.T):
            rest = function - span @ (span.T @ function)
            if rest.norm() > 1e-3 * function.norm():
                kept, span = [*kept, place], torch.cat([span, rest[:, None] / rest.norm()], 1)
        return PatternBasis(self.functions[:, kept], [self.labels[place] for place in kept])


def by_condition(rows: Rows) -> PatternBasis:
    """One for each set of conditions if those are few, and else a cubic in the ranks of each."""
    sets, group = rows.conditions.unique(dim=0, return_inverse=True)
    if len(sets) <= _GROUPS:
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
    functions, labels = [torch.ones_like(times)], [""]
    for n in range(1, 1 + harmonics * bool(period)):
        phases = math.tau * n * times / period
        functions += [phases.cos(), phases.sin()]
        labels += [f" times the season's cosine {n}", f" times the season's sine {n}"]
    return PatternBasis(torch.stack(functions, 1).round(decimals=9), labels)


def by_time(times: Tensor, count: int) -> PatternBasis:
    """Hats, with as many distinct times between any two knots."""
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
    """The one that Schwarz's criterion picks, beside the value before as a regressor."""
    conditions, started = by_condition(rows), rows.started
    in_time = _KNOTS if started.any() else _HARMONICS if period else _HARMONICS[:1]
    before = values.roll(1) * (rows.records == rows.records.roll(1))

    def basis(size: int) -> PatternBasis:
        season = by_season(rows.times, period, min(size, _HARMONICS[-1]))
        course = by_time(rows.times.where(started, rows.times[started.byte().argmax()]), size)
        both = [season.functions * ~started[:, None], course.functions * started[:, None]]
        return (
            PatternBasis(torch.cat(both, 1), season.labels + course.labels) * conditions
        ).independent()

    def criterion(candidate: PatternBasis) -> float:
        regressors, count = torch.cat([candidate.functions, before[:, None]], 1), len(values)
        left = values - regressors @ (regressors.pinverse() @ values)
        return count * float(left.square().mean().log()) + regressors.shape[1] * math.log(count)

    candidates = [basis(in_time[0])]
    for size in () if brief else in_time[1:]:
        if len((finer := basis(size)).labels) > min(_MOST_FUNCTIONS, 0.6 * len(values)):
            break
        candidates.append(finer)
    return min(candidates, key=criterion) if candidates[1:] else candidates[0]
