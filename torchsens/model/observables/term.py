"""One `Statistic`, with its two functions checked and made pure."""

import math
from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchsens.errors import first_line
from torchsens.model.capture.operation_count import effort_of
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.recording import Recording, record
from torchsens.model.capture.tensors import Capture
from torchsens.statistic import Function, Statistic
from torchsens.utils.cache import Cache, hashed

_OVERHEAD = 48  # the cost of placing and weighting a window, in numbers written

# By the signatures of `combine` and `then`, since a training loop examines them in every call.
_WRITTEN: Cache[int] = Cache(256)
_HAS_SLOPE: Cache[bool] = Cache(256)


class Section(NamedTuple):
    """One statistic among the flat numbers of a result."""

    name: str  # "" if the call has a single observable
    shape: tuple[int, ...]
    axis: str = ""  # the name of its first axis, if it is a curve
    ticks: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def windows_of(values: Tensor, lags: int, turn: int = 1) -> Tensor:
    """(rows, lags, k), from (rows, k): other rows stand in for the other times."""
    rows, later = (torch.arange(n, device=values.device) for n in (len(values), lags))
    return values[(rows[:, None] + turn * later * (later + 1) // 2) % len(values)]


class Term:
    """Takes windows of the observable's values to `raw` numbers, and their means to a result.

    Each function has a capture of its own, in float64, so that no kernel carries its tensors.
    """

    def __init__(self, name: str, given: Function | Statistic, values: Tensor) -> None:
        """`values` are sample values of the observable, (rows, ...)."""
        self.whole = isinstance(given, Statistic)  # whether its entries form one statistic
        self.statistic = statistic = given if isinstance(given, Statistic) else Statistic(given)
        self.form, self.observed = statistic._form, tuple(values.shape[1:])
        self.lags = (
            tuple(lag - statistic.lags[0] for lag in statistic.lags) if statistic.lags else (0.0,)
        )
        self.width, self.of = math.prod(self.observed), f" of {name!r}" if name else ""
        self._window = (len(self.lags), self.width) if statistic.lags else (self.width,)
        self.trial = windows_of(values.reshape(len(values), -1).double(), len(self.lags))
        self.part: PureFunction | None = None
        self._means = torch.Size(self._window)
        self._then: tuple[Capture, Recording] | None = None
        if statistic.combine:
            self.part = self._combining(statistic.combine, values.dtype)
            self._means = self.part.example.shape[1:]
        self.raw, shape = self._means.numel(), self._means
        if statistic.then:
            shape = self._read_then(statistic.then, self.combine(self.trial).mean(0))
        if columns := self.form.columns:
            shape = torch.Size([*shape[:-columns], *self.observed * columns])
        is_curve = bool(statistic.lags) and len(self.lags) > 1 and shape[:1] == (len(self.lags),)
        axis = self.form[:2] if self.form.axis or not is_curve else ("lag", statistic.lags or ())
        self.section = Section(name, tuple(shape), *axis)  # type: ignore[arg-type]
        code = self.part and self.part.recording.signature, self.trial.shape
        written = _WRITTEN.get(code, lambda: effort_of(partial(self.combine, self.trial)).numbers)
        # In numbers, for one window.
        self.effort = written / len(values) + self.trial[0].numel() + _OVERHEAD

    def _combining(self, combine: Function, dtype: torch.dtype) -> PureFunction:
        """`combine` as a pure function of flat windows: in float64, or else in `dtype`."""

        def of_flat(x: Tensor) -> Tensor:
            return combine(x.unflatten(1, self._window))

        def build(dtype: torch.dtype) -> PureFunction:
            capture = Capture({"": combine}, dtype, self.trial.device)
            x = self.trial.flatten(1).to(dtype)
            part = PureFunction(capture, f"combine{self.of}", of_flat, x=x)
            part.expect("a row for each path")
            return part

        try:
            return build(torch.float64)
        except ValueError as error:
            if not isinstance(error.__cause__, USER_ERRORS):
                raise
            try:  # `combine` may create a matrix in the model's dtype
                return build(dtype)
            except ValueError:
                shape = ", ".join(map(str, self._window))
                raise ValueError(
                    f"combine{self.of} failed on values (paths, {shape}): "
                    f"{first_line(error.__cause__)}"
                ) from error.__cause__

    def _read_then(self, then: Function, means: Tensor) -> torch.Size:
        """Check and record `then`. Returns the shape of its result."""
        capture, what = Capture({"": then}, torch.float64, means.device), f"then{self.of}"
        try:
            example, recording = record(capture, what, then, x=means.view(self._means))
            if not isinstance(example, Tensor) or not example.numel() or example.is_complex():
                raise TypeError(f"{what} must return a tensor of real numbers")
            self._then = capture, recording
            ones = torch.ones_like(means[None])
            slope = partial(torch.func.jvp, self.then, (means[None],), (ones,))
            _HAS_SLOPE.get((recording.signature, means.device), lambda: bool(slope()))
        except USER_ERRORS as error:
            raise ValueError(
                f"{what} failed on means {tuple(self._means)}: {first_line(error)}. It must be "
                "made of torch operations, with torch.where for a choice"
            ) from error
        return example.shape

    @property
    def functions(self) -> list[tuple[Capture, Recording]]:
        combining = [(self.part.capture, self.part.recording)] if self.part else []
        return [*combining, *filter(None, [self._then])]

    @property
    def branches(self) -> bool:
        """Whether `combine` compares or rounds its values."""
        return bool(self.part and "x" in self.part.recording.branches_on)

    def has_bins(self, *, rough: bool) -> bool:
        """Whether its entries are probabilities of similar events, as in a histogram.

        `rough` says that some function is discontinuous.
        """
        return self.form.axis == "bin" or (rough and self.whole and not self.statistic.then)

    @property
    def tensors(self) -> list[Tensor]:
        """The user's tensors that `combine` and `then` read."""
        pairs = self.functions
        return [
            t for capture, seen in pairs for n, t in enumerate(capture.sources) if n in seen.reads
        ]

    @property
    def key(self) -> Hashable:
        code = (recording.signature for _, recording in self.functions)
        return self.section[:2], self.lags, *code, *(hashed(t.detach()) for t in self.tensors)

    def combine(self, windows: Tensor) -> Tensor:
        """(n, lags, k) -> (n, raw), in float64."""
        flat = windows.flatten(1)
        if self.part:
            flat = self.part(tuple(self.part.capture.theta), None, flat.to(self.part.trial.dtype))
        return flat.double().reshape(len(flat), -1)

    def then(self, means: Tensor) -> Tensor:
        """(..., raw) -> (..., size), on the device of `means`."""
        if self._then is None:
            return means
        capture, function = self._then[0], self.statistic.then
        assert function

        def one(m: Tensor) -> Tensor:
            return capture.call(capture.theta, function, m.clone()).double().reshape(-1)

        results = torch.func.vmap(one)(means.to(capture.device).reshape(-1, *self._means))
        return results.reshape(*means.shape[:-1], -1).to(means.device)


def linearised(then: Function, mean: Tensor, changes: Tensor) -> tuple[Tensor, Tensor]:
    """h(m), and h'(m) times each of the `changes`, where h is `then` and m is `mean`."""
    linear = partial(torch.func.jvp, then, (mean,))
    return then(mean), torch.func.vmap(lambda change: linear((change,))[1])(changes)


def influence(then: Function, samples: Tensor) -> tuple[Tensor, Tensor]:
    """For samples (n, raw): `then` at their mean, and each sample's influence on that value."""
    mean = samples.mean(0)
    return linearised(then, mean, samples - mean)
