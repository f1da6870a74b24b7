"""A call's statistics together: one observable for the paths, and the way from it to a result."""

import itertools
from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchsens.model.observables.term import Term, windows_of
from torchsens.sde import takes_time
from torchsens.statistic import Function, Observed, Statistic, named


class Observables:
    """The functions of the state behind a call's `observable`, each once, side by side."""

    def __init__(self, observed: Observed) -> None:
        self.given = named(observed)
        self.of = {
            name: own.observable if isinstance(own, Statistic) else own
            for name, own in self.given.items()
        }
        self.functions = list({id(own): own for own in self.of.values()}.values())
        self.is_plain = self.given.keys() == {""} and not isinstance(observed, Statistic)
        self._timed = list(map(takes_time, self.functions))

    @property
    def owners(self) -> dict[str, object]:
        """By the prefix of their tensors' names. One that is shared goes by its first."""
        first = {id(own): name for name, own in reversed(self.of.items())}
        names = (first[id(own)] for own in self.functions)
        return {f"observable.{name}." if name else "observable.": self.of[name] for name in names}

    @property
    def reducers(self) -> list[Function]:
        given = (own for own in self.given.values() if isinstance(own, Statistic))
        return [function for own in given for function in (own.combine, own.then) if function]

    def joined(self) -> Function:
        if len(self.functions) == 1:
            return self.functions[0]
        if any(self._timed):
            return lambda t, x: self._flat(self.each(t, x))
        return lambda x: self._flat(self.each(None, x))

    def each(self, t: Tensor | None, x: Any) -> list[Tensor]:
        """A function that writes to the state must not change the next one's."""
        copies = [x if len(self.functions) == 1 else _copied(x) for _ in self.functions]
        triples = zip(self.functions, self._timed, copies)
        return [function(t, own) if timed else function(own) for function, timed, own in triples]

    def _flat(self, values: list[Tensor]) -> Tensor:
        for function, own in zip(self.functions, values):
            name = next(name for name, f in self.of.items() if f is function)
            if not isinstance(own, Tensor) or not own.ndim or len(own) != len(values[0]):
                raise ValueError(f"the observable {name!r} must return a row for each path")
        return torch.cat([own.reshape(len(own), -1) for own in values], 1)


def _copied(x: Any) -> Any:
    return torch.utils._pytree.tree_map_only(Tensor, Tensor.clone, x)


def _spans(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class Reduction:
    """φ has `columns` for each term. Windows of them give `raw` numbers, and their means `size`."""

    def __init__(self, observables: Observables, values: list[Tensor], step_effort: float) -> None:
        """`values` are some of each function's. The drift writes `step_effort` numbers."""
        places = {id(own): n for n, own in enumerate(observables.functions)}
        own = [places[id(function)] for function in observables.of.values()]
        self.terms = [Term(*item, values[n]) for item, n in zip(observables.given.items(), own)]
        spans = _spans([own[0].numel() for own in values])
        self.columns, self.step_effort = [spans[n] for n in own], step_effort
        self.raws = _spans([term.raw for term in self.terms])
        self.results = _spans([term.section.size for term in self.terms])
        self.raw, self.size = self.raws[-1].stop, self.results[-1].stop
        self.sections = [term.section for term in self.terms]
        self.span = max(term.lags[-1] for term in self.terms)
        self.lags = sorted({lag for term in self.terms for lag in term.lags})
        self.has_then = any(term.statistic.then for term in self.terms)
        # If not, the result is the mean of φ itself, and has only names.
        self.acts = (
            self.raw != spans[-1].stop
            or self.has_then
            or any(term.part or term.statistic.lags for term in self.terms)
        )

    @property
    def key(self) -> Hashable:
        return tuple((term.key, own.start) for term, own in zip(self.terms, self.columns))

    def combine(self, windows: Callable[[Term], Tensor]) -> Tensor:
        """`windows` gives φ at a term's lags, (..., lags, all its columns). Returns (..., raw)."""
        parts = []
        for term, columns in zip(self.terms, self.columns):
            own = windows(term)[..., columns]
            parts.append(term.combine(own.flatten(0, -3)).unflatten(0, own.shape[:-2]))
        return torch.cat(parts, -1)

    def then(self, means: Tensor) -> Tensor:
        """(..., raw) -> (..., size)."""
        pairs = zip(self.terms, self.raws)
        return torch.cat([term.then(means[..., own]) for term, own in pairs], -1)

    def roughly(self, values: Tensor, turn: int = 1) -> Tensor:
        """The result for some values of φ, (rows, k), as if they had no order in time.

        With a `turn` of 0, as if each stood still.
        """
        return self.then(self.combine(lambda own: windows_of(values, len(own.lags), turn)).mean(0))

    def largest(self, numbers: Tensor, *, of_raw: bool = False) -> Tensor:
        """(..., size or raw, n) -> (..., size, n): the largest in each row's own `Statistic`."""
        parts = []
        for term, rows in zip(self.terms, self.raws if of_raw else self.results):
            own = numbers[..., rows, :]
            if term.statistic.then or (term.whole and not of_raw):
                own = own.amax(-2, True).expand(*own.shape[:-2], term.section.size, -1)
            parts.append(own)
        return torch.cat(parts, -2)

    def label(self, row: int) -> str:
        section, rows = next(own for own in zip(self.sections, self.results) if row < own[1].stop)
        index = torch.unravel_index(torch.tensor(row - rows.start, device="cpu"), section.shape)
        place = str([int(n) for n in index]) if section.shape else ""
        return f"{section.name!r}{place}" if section.name else place and f"entry {place}"
