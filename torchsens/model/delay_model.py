"""Restate a model with delays as an ordinary one, whose state holds some of its past."""

import contextlib
from dataclasses import replace

import torch
from torch import Tensor

from torchsens.model.capture.entries_read import EntriesRead
from torchsens.model.capture.tensors import Capture, Substitute
from torchsens.model.definition import Model
from torchsens.model.problem import Problem
from torchsens.model.state.history import (
    Counts,
    LayoutWithHistory,
    Read,
    counts_for,
    shaped_past,
    spread_out,
)
from torchsens.model.state.layout import flattened
from torchsens.model.state.start_distribution import seeded
from torchsens.model.state.starts import check_size
from torchsens.model.state.trial_states import near, repeated
from torchsens.sde import as_delay
from torchsens.utils import trees

FIRST_COUNT = 16  # coefficients, until a pilot has chosen


def with_history(model: Model) -> Model:
    """The model as the user gave it, with a first number of coefficients."""
    counts = counts_for(as_delay(model.sde.delay), FIRST_COUNT)  # training may have moved it
    layout = LayoutWithHistory.of(model.layout, model.sde, _past_read(model), counts)
    return _laid_out(model.altered(x0=model.x0.flatten(-model.layout.axes)), layout)


def with_counts(model: Model, counts: Counts) -> Model:
    """A model that has a history, with another number of coefficients."""
    old = model.layout
    assert isinstance(old, LayoutWithHistory)
    return _laid_out(model, LayoutWithHistory.of(old.inner, old.sde, old.read, counts))


def _laid_out(model: Model, layout: LayoutWithHistory) -> Model:
    check_size(layout)
    law = model.law and replace(model.law, started=layout.started)
    return model.altered(x0=layout.started(model.x0), layout=layout, law=law)


def _past_read(model: Model) -> Read:
    """The coordinates that the drift reads at each delay. In any doubt, it reads all."""
    layout, delay, d = model.layout, model.sde.delay, model.layout.size
    x, delays = near(repeated(model.x0.reshape(-1, d))), range(delay.numel())
    capture = Capture({"": model.sde}, x.dtype, x.device)

    def copied(past: Tensor) -> list[Tensor]:
        parts = trees.leaves(shaped_past(layout, past, delay)).values()
        return [part.clone(memory_format=torch.contiguous_format) for part in parts]

    def drift(parts: list[Tensor], mode: contextlib.AbstractContextManager[object]) -> object:
        past = trees.rebuilt(layout.shaped(x), iter(parts))
        t, state = x.new_zeros(()), layout.shaped(x.clone())
        with seeded(0), Substitute(capture, capture.theta), mode:
            return capture.call(capture.theta, model.methods.f, t, state, past)

    with contextlib.suppress(Exception):  # `examine` reports what is wrong with the drift
        past = x.roll(1, 0)[:, None].expand(-1, len(delays), -1)
        labels = torch.arange(past[0].numel()).to(x.device).double().view(-1, d).expand_as(past)
        parts = copied(past)
        entries = EntriesRead(parts, copied(labels))
        entries.note(whole := drift(parts, entries))
        read = [[place for place in range(d) if k * d + place in entries.read] for k in delays]
        # No mode sees into TorchScript, say, so try the drift without the rest.
        kept = torch.stack([spread_out(past[:, k, read[k]], read[k], d) for k in delays], 1)
        if torch.equal(flattened(whole), flattened(drift(copied(kept), contextlib.nullcontext()))):
            return read
    return [list(range(d)) for _ in delays]


def counts_of(problem: Problem) -> list[int]:
    """For each delay, the coefficients of one coordinate. Empty if the state holds no past."""
    layout = problem.model.layout
    return list(layout.counts) if isinstance(layout, LayoutWithHistory) and layout.history else []


def _place_of_active(problem: Problem) -> int:
    layout = problem.model.layout
    assert isinstance(layout, LayoutWithHistory)
    sources = enumerate(problem.found.capture.sources)
    return next(place for place, source in sources if source is layout.active.counts)


def using_only(problem: Problem, counts: Counts) -> Problem:
    """The problem with only its first coefficients in use. The state and the noise stay."""
    theta = list(problem.theta)
    theta[_place_of_active(problem)] = problem.zero.new_tensor(counts)
    return problem.with_findings(theta=tuple(theta))


def coarsened(problem: Problem, share: float) -> Problem:
    """The problem with this share of its coefficients in use."""
    return using_only(problem, [int(count * share) for count in counts_of(problem)])


def resolution_of(problem: Problem) -> str | None:
    """Such as "8 of 16": the coefficients in use, and those in the state. None with no past."""
    if not (counts := counts_of(problem)):
        return None
    return f"{int(problem.theta[_place_of_active(problem)].sum())} of {sum(counts)}"
