"""The user's functions as they were at a call, for a backward pass that comes later.

By then a loop variable, a global or an attribute may have changed. The state that can be reached is
restored for the length of the pass, and the functions' behaviour then shows whether that was
enough.
"""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from torchsens.model.capture.default_device import user_default_device
from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.capture.python_state import is_memo
from torchsens.model.capture.reachable_state import reach
from torchsens.model.capture.recording import record
from torchsens.model.capture.snapshot import Snapshot
from torchsens.model.findings import Visit
from torchsens.model.problem import Problem
from torchsens.utils.rounding import rounding_of_model

_TIMES = 64  # at which to compare a function that hands t to Python; a run makes more calls


class StateAtCall:
    def __init__(self, problem: Problem, *, calls_model: bool) -> None:
        """Unless the backward pass `calls_model`, it calls only the functions of a `Statistic`."""
        self.problem, capture = problem, problem.found.capture
        roots = capture.roots if calls_model else problem.model.observables.reducers
        self._parts = problem.found.parts if calls_model else []
        # A set is most often a log, which should hear of the backward pass too.
        found = reach(*roots).holders
        holders = [holder for holder in found if not (is_memo(holder) or isinstance(holder, set))]
        # Theta is a copy already, but integer tensors are read where they are.
        fixed = [tensor for tensor in capture.fixed.values() if tensor.layout == torch.strided]
        self._snapshot: Snapshot | None = Snapshot([*holders, *fixed])
        self._device = user_default_device()  # torch suspends the default one in a backward pass
        self._values = [self._evaluate(part) for part in self._parts]
        terms = problem.found.named.terms if problem.found.named else []
        self._combining = [term.part for term in terms if term.part]

    @contextmanager
    def revisited(self) -> Iterator[None]:
        with self._device, self._snapshot.revisited() if self._snapshot else nullcontext():
            yield

    def release(self) -> None:
        """Drop the snapshot. It may hold an earlier loss, and through it all earlier snapshots."""
        self._snapshot = None

    def check(self) -> None:
        """Raise if a function no longer behaves as it did at the call."""
        parts = [*self._parts, *self._combining]
        for part, values in itertools.zip_longest(parts, self._values):
            try:
                same = _same_code(part)
                same = same and (
                    not values or all(map(_equal_to_rounding, values, self._evaluate(part)))
                )
            except USER_ERRORS:
                same = False
            if not same:
                raise RuntimeError(
                    f"{part.what} has changed since expectation was called, so its gradient "
                    "would be that of another function; call backward before changing it, or hold "
                    "what changes in a tensor"
                )

    def _evaluate(self, part: PureFunction) -> list[Tensor]:
        """Its values at the probes, if Python reads a tensor: one recording cannot cover that."""
        if not part.recording.python_read:
            return []
        problem = self.problem
        probes = problem.probes()
        if "t" in part.recording.python_sources:
            probes += [Visit(t, probes[-1].x) for t in problem.timeline.samples(_TIMES, _TIMES)]
        return [part.attempt(problem.theta, t, part.native(x)) for t, x in probes]


def _same_code(part: PureFunction) -> bool:
    """Whether the function still has the signature that was recorded.

    Code whose signature changes in every call, as with a counter in it, cannot be judged and
    passes.
    """
    inputs = {"t": part.trial.new_zeros(())} if part.takes_time else {}

    def signature() -> str:
        with torch.enable_grad():
            _, recording = record(part.capture, part.what, part.function, **inputs, x=part.trial)
        return recording.signature

    now = signature()
    return now == part.recording.signature or now != signature()


def _equal_to_rounding(a: Tensor, b: Tensor) -> bool:
    rounding = rounding_of_model(a.dtype) * float(a.nan_to_num(0, 0, 0).abs().max())
    return a.shape == b.shape and torch.allclose(a, b, 0, rounding, equal_nan=True)
