"""Find from values whether a statistic's `combine` jumps, and whether autograd sees all of it."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import first_line
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.observables.term import Term, windows_of
from torchsens.model.smoothness.bisection import ROUNDS, bracket, slight_for
from torchsens.model.smoothness.double_precision import Widened
from torchsens.utils.cache import Cache, hashed
from torchsens.utils.irregular_numbers import irregular_like
from torchsens.utils.rounding import MODEL_ULPS, rounding_of_model

# The numbers in all the trial windows together, and the limits on how many windows there are.
_NUMBERS, _MIN_WINDOWS, _MAX_WINDOWS = 2**15, 32, 1024
_REACHES = 0.1, 1.0, 3.0, 10.0  # how far windows stray from the values seen, in deviations
_RTOL = 0.02  # the share of a change that a derivative may miss
_MAX_WRONG_SHARE = 0.1  # of the windows. Kinks and jumps spoil a difference in far fewer.


class Traits(NamedTuple):
    jumps: bool = False
    hidden: str | None = None  # if autograd is wrong: its error, or "" if it raises none


_CACHE: Cache[Traits] = Cache(256)


def traits_of(term: Term, values: Tensor) -> Traits:
    """The traits of `term`, near some `values` of its observable, which are (rows, k).

    Raises if autograd does not give the true derivative of its `then`.
    """
    return _CACHE.get((term.key, hashed(values)), lambda: _study(term, values.double()))


def _study(term: Term, values: Tensor) -> Traits:
    values = values[values.isfinite().all(1)]
    if len(values) < 2:
        return Traits()
    count = min(_MAX_WINDOWS, max(_MIN_WINDOWS, _NUMBERS // term.trial[0].numel()))
    rows = torch.arange(count, device=values.device)
    seen = values[rows * len(values) // count if len(values) > count else rows % len(values)]
    spread = seen.std(0)
    spread = torch.where(spread > 0, spread, 0.01 * seen.abs().mean(0) + (seen == 0).all(0))
    # Half of the windows are constant in time, as a threshold may be on a small change.
    mixed, constant = (windows_of(seen, len(term.lags), turn) for turn in (1, 0))
    windows = torch.where((rows % 2 == 0)[:, None, None], mixed, constant)
    reach = seen.new_tensor(_REACHES)[rows // 2 % len(_REACHES), None, None] * spread
    if term.statistic.then:
        _check_then(term, mixed, mixed + spread * (1 + irregular_like(mixed, 5)))
    if term.part is None:
        return Traits()
    eps, recording = torch.finfo(term.part.trial.dtype).eps, term.part.recording
    try:
        slopes, missed = _slopes(
            term.combine, windows + reach * irregular_like(windows, 3) / 100, spread, eps
        )
    except USER_ERRORS as error:
        return Traits(_may_jump(term, windows, reach), first_line(error))
    # An indicator that no trial has tripped still shows, as a number with no slope anywhere.
    flat = "x" in recording.branches_on and bool((slopes == 0).all(0).any())
    return Traits(flat or _may_jump(term, windows, reach), "" if missed else None)


def _may_jump(term: Term, windows: Tensor, reach: Tensor) -> bool:
    """Whether `combine` jumps on some segment from one of the `windows`."""
    assert term.part
    compares = "x" in term.part.recording.branches_on | term.part.recording.python_sources
    if not compares:  # a few segments will show stairs that the recorder does not know
        windows, reach = windows[:_MIN_WINDOWS], reach[:_MIN_WINDOWS]
    dtype, move = term.part.trial.dtype, reach * irregular_like(windows, 1)

    def along(shares: Tensor) -> Tensor:
        points = windows[:, None] + shares[..., None, None] * move[:, None]
        with Widened():
            return term.combine(points.flatten(0, 1)).unflatten(0, shares.shape)

    try:
        ends = torch.cat([term.combine(windows), term.combine(windows + move)])
        floor = slight_for(dtype) * ends.nan_to_num(0, 0, 0).std(0).expand(len(windows), -1)
        tiny = torch.finfo(dtype).tiny
        return bracket(along, floor + tiny, rounding_of_model(dtype), ROUNDS[dtype]) is not None
    except USER_ERRORS:  # it refuses values of our own making, so only its recording can tell
        return compares


def _slopes(
    function: Callable[[Tensor], Tensor], x: Tensor, spread: Tensor, eps: float
) -> tuple[Tensor, bool]:
    """Autograd's predicted changes over a small move, and whether the true ones often differ."""
    move = eps ** (1 / 3) * spread * irregular_like(x, 2)
    move = (x + move) - x
    value, slopes = torch.func.jvp(function, (x,), (move,))[:2]
    changes = (function(x + move) - function(x - move)) / 2
    # Inside the function, terms far larger than the result may have cancelled.
    inside = (
        torch.func.jvp(function, (x,), (x * irregular_like(x, 4),))[1].abs().nan_to_num(0, 0, 0)
    )
    rounding = MODEL_ULPS * eps * (value.abs().nan_to_num(0, 0, 0).amax(1, True) + inside.amax(0))
    size = changes.abs().nan_to_num(0, 0, 0).median(0).values + changes.abs()
    wrong = (changes - slopes).abs() > _RTOL * size + rounding
    return slopes, bool((wrong.sum(0) > _MAX_WRONG_SHARE * len(x)).any())


def _check_then(term: Term, windows: Tensor, others: Tensor) -> None:
    """Raise if autograd is wrong about `then`, whose derivative gives all errors and slopes."""
    try:
        raw, far = term.combine(windows), term.combine(others).mean(0)
    except USER_ERRORS:
        return
    mean = raw.mean(0)
    # These moves stay among the means that values can have, where nothing is singular.
    moves = 1e-5 * (raw[:_MIN_WINDOWS] - mean)
    x, ends = mean.expand_as(moves).clone(), torch.stack([mean, far])
    value, slopes = torch.func.jvp(term.then, (x,), (moves,))[:2]
    changes = (term.then(x + moves) - term.then(x - moves)) / 2
    inside = torch.func.jvp(term.then, (x,), (x * irregular_like(x),))[1].abs().amax(0)
    rounding = rounding_of_model(x.dtype) * (value.abs() + inside)
    wrong = (changes - slopes).abs() > _RTOL * changes.abs().amax(0) + rounding
    values, along = torch.func.jvp(term.then, (ends,), (2 + irregular_like(ends),))[:2]
    stairs = (along == 0).all(0) & ((values[1] - values[0]).abs() > rounding[0])
    if (wrong.sum(0) > len(moves) / 2).any() or stairs.any():
        raise ValueError(
            f"then{term.of} changes in a way that autograd does not see, so it has no error or "
            "slope: look for .detach(), a comparison, rounding or argmax, and smooth it"
        )
