"""What a fit is to find: entries of the model's tensors and of x0, as one flat vector."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsens import limits
from torchsens.inference.records.rows import read_numbers
from torchsens.model import Names, Problem, Wrt, read_wrt
from torchsens.model.wrt import split_entry

_EXTREMES = 6


class Unknown(NamedTuple):
    name: str
    start: Tensor  # in float64 on the host
    place: int | None  # of its tensor in theta; None if it is of x0
    entries: Tensor  # flat, within that tensor

    @property
    def labels(self) -> list[str]:
        indices = np.ndindex(*self.start.shape)
        return [self.name + (str(list(index)) if index else "") for index in indices]


def read_unknowns(wrt: Names, problem: Problem) -> list[Unknown]:
    if "x0" in problem.found.capture.names and (
        not isinstance(wrt, list) or "x0" in map(_whole, wrt)
    ):
        raise ValueError('a parameter must be named otherwise than "x0", which means the start')
    if not (isinstance(wrt, list) and all(isinstance(name, str) for name in wrt)):
        wrt = list(read_wrt(wrt, problem).names)  # the default, or else the usual complaint
    unknowns, taken = [], set[tuple[int | None, int]]()
    for unknown in (each for name in wrt for each in _named(name, problem)):
        entries = {(unknown.place, entry) for entry in unknown.entries.tolist()}
        if not entries <= taken:
            unknowns.append(unknown)
        if entries & taken and not entries <= taken:
            raise ValueError(f"wrt must hold names that do not overlap, as {unknown.name!r} does")
        taken |= entries
    if not taken:
        raise ValueError("wrt must be one or more parameters of the model, or x0")
    if len(taken) > limits.FITTED:
        raise ValueError(
            f"there are {len(taken):,} entries to fit, and the limit is {limits.FITTED}; for "
            "more, put torchsens.expectation in a training loop"
        )
    return unknowns


def _whole(name: object) -> str:
    return split_entry(str(name))[0]


def _named(name: str, problem: Problem) -> list[Unknown]:
    known, model = problem.found.capture.names, problem.model
    whole, index = (name, ()) if name in known else split_entry(name)
    is_start = whole not in known and whole.partition(".")[0] == "x0"
    read_wrt("x0" if is_start else whole, problem)
    place, tensor = (None, model.x0) if is_start else (known[whole], problem.theta[known[whole]])
    if is_start and model.is_ensemble:
        raise ValueError("x0 must be one point to be fitted, and not an ensemble")
    numbers = torch.arange(tensor.numel(), device="cpu").view(tensor.shape)
    parts = model.layout.named(numbers) if is_start else {whole: numbers}
    if whole in parts:
        try:
            parts = {name: parts[whole][index]}
        except IndexError:
            shape = tuple(parts[whole].shape)
            raise ValueError(f"unknown name {name!r} in wrt; {whole} has shape {shape}") from None
    elif name != "x0":
        raise ValueError(f"unknown name {name!r} in wrt; x0 has the parts {', '.join(parts)}")
    flat = tensor.double().cpu().flatten()
    return [Unknown(key, flat[part], place, part.flatten()) for key, part in parts.items()]


class Placement:
    """Puts the fitted values, and a record's conditions, into the tensors that paths carry."""

    def __init__(self, problem: Problem, unknowns: list[Unknown], given: Iterable[str]) -> None:
        names = self._places = problem.found.capture.names
        self._theta, given = problem.theta, list(given)
        if strange := [name for name in given if name not in names]:
            raise ValueError(f"unknown name {strange[0]!r} in given; known: {', '.join(names)}")
        fitted = [unknown.place for unknown in unknowns if unknown.place is not None]
        places = {*fitted, *(names[name] for name in given)}
        carried = [name for name, place in names.items() if place in places]
        self.wrt: Wrt = replace(read_wrt(carried, problem), source="")
        tensors = [tensor.flatten() for tensor in self.wrt.pick(problem.theta)]
        self.usual = torch.cat([problem.zero.new_empty(0), *tensors])
        self._first = dict(zip(self.wrt.places, np.cumsum([0, *map(len, tensors)]).tolist()))
        # Fitted values index one row, of those tensors and then of x0.
        self._row = torch.cat([self.usual, problem.starts[0]])
        firsts = self._first | {None: len(self.usual)}
        self._entries = torch.cat([firsts[each.place] + each.entries for each in unknowns])

    def placed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """From (n, entries), the carried tensors and x0, each flat."""
        rows = self._row.repeat(len(values), 1)
        rows[:, self._entries] = values[:, : len(self._entries)].to(rows)
        return rows[:, : len(self.usual)], rows[:, len(self.usual) :]

    def extremes(self, conditions: list[dict[str, Any]]) -> Tensor:
        """Rows as `held` gives them: a few, among which each entry is at its least and its most."""
        rows = torch.stack(list(map(self.held, conditions)))
        filled = rows.where(~rows.isnan(), self.usual)
        varied = filled[:, (filled != filled[0]).any(0)]
        ends = torch.cat([varied.argmax(0), varied.argmin(0)]).unique()
        return rows[ends[:_EXTREMES] if len(ends) else [0]]

    def held(self, given: dict[str, object]) -> Tensor:
        """The carried tensors, flat, with NaN where these conditions say nothing."""
        row = torch.full_like(self.usual, torch.nan)
        for name, value in given.items():
            place, numbers = self._places[name], read_numbers(value, f"given[{name!r}]")
            tensor, first = self._theta[place], self._first[place]
            if numbers.isnan().any() or numbers.numel() not in (1, tensor.numel()):
                raise ValueError(
                    f"given[{name!r}] must have shape {tuple(tensor.shape)}, and no gap"
                )
            row[first : first + tensor.numel()] = numbers.flatten().to(row)
        return row
