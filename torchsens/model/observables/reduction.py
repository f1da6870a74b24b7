"""Join a call's observables into one function φ, and reduce its values to the statistics."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchsens.model.compat.private_api import pytree
from torchsens.model.observables.term import Term, windows_of
from torchsens.sde import takes_time
from torchsens.statistic import Function, Observed, Statistic, named


class Observables:
    """The distinct functions of the state behind a call's `observable`."""

    def __init__(self, observed: Observed) -> None:
        self.given = named(observed)
        self.of = {
            name: entry.observable if isinstance(entry, Statistic) else entry
            for name, entry in self.given.items()
        }
        self.functions = list({id(function): function for function in self.of.values()}.values())
        self.is_plain = self.given.keys() == {""} and not isinstance(observed, Statistic)
        self._timed = list(map(takes_time, self.functions))

    @property
    def owners(self) -> dict[str, object]:
        """The functions, by the prefix of their tensors' names. A shared one has its first name."""
        first = {id(function): name for name, function in reversed(self.of.items())}
        names = (first[id(function)] for function in self.functions)
        return {f"observable.{name}." if name else "observable.": self.of[name] for name in names}

    @property
    def reducers(self) -> list[Function]:
        """The `combine` and `then` functions of all the statistics."""
        statistics = (entry for entry in self.given.values() if isinstance(entry, Statistic))
        return [function for s in statistics for function in (s.combine, s.then) if function]

    def joined(self) -> Function:
        """One function that returns the values of all, side by side."""
        if len(self.functions) == 1:
            return self.functions[0]
        if any(self._timed):
            return lambda t, x: self._flat(self.each(t, x))
        return lambda x: self._flat(self.each(None, x))

    def each(self, t: Tensor | None, x: Any) -> list[Tensor]:
        """The value of each function. Each gets a copy of the state, in case it writes to it."""
        copies = [x if len(self.functions) == 1 else _copied(x) for _ in self.functions]
        triples = zip(self.functions, self._timed, copies)
        return [
            function(t, state) if timed else function(state) for function, timed, state in triples
        ]

    def _flat(self, values: list[Tensor]) -> Tensor:
        for function, value in zip(self.functions, values):
            name = next(name for name, f in self.of.items() if f is function)
            if not isinstance(value, Tensor) or not value.ndim or len(value) != len(values[0]):
                raise ValueError(f"the observable {name!r} must return a row for each path")
        return torch.cat([value.reshape(len(value), -1) for value in values], 1)


def _copied(x: Any) -> Any:
    return pytree.tree_map_only(Tensor, Tensor.clone, x)


def _spans(sizes: list[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class Reduction:
    """The way from φ to the result, for all of a call's statistics.

    Each term reads its `columns` of φ. Windows of those give `raw` numbers in all, and the means of
    those give the `size` entries of the result.
    """

    def __init__(self, observables: Observables, values: list[Tensor], step_effort: float) -> None:
        """`values` holds sample values of each function; `step_effort` is the drift's cost.

        That cost is in numbers written for one path.
        """
        places = {id(function): n for n, function in enumerate(observables.functions)}
        indices = [places[id(function)] for function in observables.of.values()]
        self.terms = [Term(*item, values[n]) for item, n in zip(observables.given.items(), indices)]
        spans = _spans([value[0].numel() for value in values])
        self.columns, self.step_effort = [spans[n] for n in indices], step_effort
        self.raws = _spans([term.raw for term in self.terms])
        self.results = _spans([term.section.size for term in self.terms])
        self.raw, self.size = self.raws[-1].stop, self.results[-1].stop
        self.sections = [term.section for term in self.terms]
        self.span = max(term.lags[-1] for term in self.terms)
        self.lags = sorted({lag for term in self.terms for lag in term.lags})
        self.has_then = any(term.statistic.then for term in self.terms)
        # Whether it does more than name the entries of the mean of φ.
        self.acts = (
            self.raw != spans[-1].stop
            or self.has_then
            or any(term.part or term.statistic.lags for term in self.terms)
        )

    @property
    def key(self) -> Hashable:
        return tuple((term.key, columns.start) for term, columns in zip(self.terms, self.columns))

    def combine(self, windows: Callable[[Term], Tensor]) -> Tensor:
        """`windows` gives φ at a term's lags, (..., lags, all its columns). Returns (..., raw)."""
        parts = []
        for term, columns in zip(self.terms, self.columns):
            window = windows(term)[..., columns]
            parts.append(term.combine(window.flatten(0, -3)).unflatten(0, window.shape[:-2]))
        return torch.cat(parts, -1)

    def then(self, means: Tensor) -> Tensor:
        """(..., raw) -> (..., size)."""
        pairs = zip(self.terms, self.raws)
        return torch.cat([term.then(means[..., span]) for term, span in pairs], -1)

    def roughly(self, values: Tensor, turn: int = 1) -> Tensor:
        """A rough result from values of φ, (rows, k), taken as having no order in time.

        With a `turn` of 0, each row is taken as constant in time.
        """
        raw = self.combine(lambda term: windows_of(values, len(term.lags), turn))
        return self.then(raw.mean(0))

    def largest(self, numbers: Tensor, *, of_raw: bool = False) -> Tensor:
        """(..., size or raw, n) -> (..., size, n): the largest over each row's `Statistic`."""
        parts = []
        for term, rows in zip(self.terms, self.raws if of_raw else self.results):
            block = numbers[..., rows, :]
            if term.statistic.then or (term.whole and not of_raw):
                block = block.amax(-2, True).expand(*block.shape[:-2], term.section.size, -1)
            parts.append(block)
        return torch.cat(parts, -2)

    def label(self, row: int) -> str:
        """The name of one entry of the result, for messages."""
        pairs = zip(self.sections, self.results)
        section, rows = next(pair for pair in pairs if row < pair[1].stop)
        index = torch.unravel_index(torch.tensor(row - rows.start, device="cpu"), section.shape)
        place = str([int(n) for n in index]) if section.shape else ""
        return f"{section.name!r}{place}" if section.name else place and f"entry {place}"
