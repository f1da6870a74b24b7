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


class Unknown(NamedTuple):
    """One fitted tensor, or a part of one."""

    name: str
    start: Tensor  # in float64 on the host
    place: int | None  # the index of its tensor in theta; None if it is a part of x0
    entries: Tensor  # its flat indices within that tensor

    @property
    def labels(self) -> list[str]:
        indices = np.ndindex(*self.start.shape)
        return [self.name + (str(list(index)) if index else "") for index in indices]


def read_unknowns(wrt: Names, problem: Problem) -> list[Unknown]:
    """The unknowns that `wrt` names. One that earlier names cover in full is dropped."""
    if "x0" in problem.found.capture.names and (
        not isinstance(wrt, list) or "x0" in map(_tensor_name, wrt)
    ):
        raise ValueError('a parameter must be named otherwise than "x0", which means the start')
    if not (isinstance(wrt, list) and all(isinstance(name, str) for name in wrt)):
        wrt = list(read_wrt(wrt, problem).names)  # expand the default, or raise the usual error
    unknowns, taken = [], set[tuple[int | None, int]]()
    for unknown in (each for name in wrt for each in _unknowns_named(name, problem)):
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


def _tensor_name(name: object) -> str:
    return split_entry(str(name))[0]


def _unknowns_named(name: str, problem: Problem) -> list[Unknown]:
    """The unknowns that one name means: a tensor, an entry of one, or each part of x0."""
    known, model = problem.found.capture.names, problem.model
    base, index = (name, ()) if name in known else split_entry(name)
    is_start = base not in known and base.partition(".")[0] == "x0"
    read_wrt("x0" if is_start else base, problem)
    place, tensor = (None, model.x0) if is_start else (known[base], problem.theta[known[base]])
    if is_start and model.is_ensemble:
        raise ValueError("x0 must be one point to be fitted, and not an ensemble")
    indices = torch.arange(tensor.numel(), device="cpu").view(tensor.shape)
    parts = model.layout.named(indices) if is_start else {base: indices}
    if base in parts:
        try:
            parts = {name: parts[base][index]}
        except IndexError:
            shape = tuple(parts[base].shape)
            raise ValueError(f"unknown name {name!r} in wrt; {base} has shape {shape}") from None
    elif name != "x0":
        raise ValueError(f"unknown name {name!r} in wrt; x0 has the parts {', '.join(parts)}")
    flat = tensor.double().cpu().flatten()
    return [Unknown(key, flat[part], place, part.flatten()) for key, part in parts.items()]


class Placement:
    """Puts the fitted values, and a record's conditions, into the tensors that paths carry."""

    def __init__(self, problem: Problem, unknowns: list[Unknown], given: Iterable[str]) -> None:
        names = self._places = problem.found.capture.names
        self._theta, given = problem.theta, list(given)
        if missing := [name for name in given if name not in names]:
            raise ValueError(f"unknown name {missing[0]!r} in given; known: {', '.join(names)}")
        fitted = [unknown.place for unknown in unknowns if unknown.place is not None]
        places = {*fitted, *(names[name] for name in given)}
        carried = [name for name, place in names.items() if place in places]
        self.wrt: Wrt = replace(read_wrt(carried, problem), source="")
        tensors = [tensor.flatten() for tensor in self.wrt.pick(problem.theta)]
        self.usual = torch.cat([problem.zero.new_empty(0), *tensors])
        self._offsets = dict(zip(self.wrt.places, np.cumsum([0, *map(len, tensors)]).tolist()))
        # Fitted values are written into one flat row: the carried tensors, and then x0.
        self._row = torch.cat([self.usual, problem.starts[0]])
        offsets = self._offsets | {None: len(self.usual)}
        self._entries = torch.cat(
            [offsets[unknown.place] + unknown.entries for unknown in unknowns]
        )

    def placed(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The carried tensors and x0, each as n flat rows, with `values` (n, entries) put in."""
        rows = self._row.repeat(len(values), 1)
        rows[:, self._entries] = values[:, : len(self._entries)].to(rows)
        return rows[:, : len(self.usual)], rows[:, len(self.usual) :]

    def extremes(self, conditions: list[dict[str, Any]]) -> Tensor:
        """The rows, as `held` gives them, in which the entries are at their least and greatest."""
        rows = torch.stack(list(map(self.held, conditions)))
        filled = rows.where(~rows.isnan(), self.usual)
        varied = filled[:, (filled != filled[0]).any(0)]
        ends = torch.cat([varied.argmax(0), varied.argmin(0)]).unique()
        return rows[ends if len(ends) else [0]]

    def held(self, given: dict[str, object]) -> Tensor:
        """The carried tensors, flat, with NaN where these conditions say nothing."""
        row = torch.full_like(self.usual, torch.nan)
        for name, value in given.items():
            place, numbers = self._places[name], read_numbers(value, f"given[{name!r}]")
            tensor, offset = self._theta[place], self._offsets[place]
            if numbers.isnan().any() or numbers.numel() not in (1, tensor.numel()):
                raise ValueError(
                    f"given[{name!r}] must have shape {tuple(tensor.shape)}, and no gap"
                )
            row[offset : offset + tensor.numel()] = numbers.flatten().to(row)
        return row
