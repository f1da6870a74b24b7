"""What a function does, as plain data that another process or release of torch will reproduce.

The states, the times and the weights here are part of the checkpoint's format.
"""

import hashlib
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.model.capture.pure_function import PureFunction
from torchsens.model.capture.purity import USER_ERRORS
from torchsens.model.observables.term import Term
from torchsens.model.problem import Problem
from torchsens.model.state.trial_states import near, pulled_into_domain, repeated, scattered
from torchsens.utils.irregular_numbers import irregular_like

Fingerprint = dict[str, Any]

_SUMS = 32  # sums kept of each series of values, so that the file stays small
_BATCH = 32  # states; a function that raises at one of them loses no more than these
_STATES, _NUMBERS = 1024, 2**20  # the most states, and the most numbers in their results
_TIMES, _PYTHON_TIMES = 32, 1024  # code outside torch shows only in its values, so it needs more
# Rounding grows with the state, and differs between releases of torch. But a threshold in Python
# shows only if some state passes it. These are powers of two, as in `scattered`.
_NEAREST, _FARTHEST, _PYTHON_FARTHEST = -10, 3, 7
_TOLERANCE = 1e-4  # of a sum, relative to the sum of its |terms|: far above float32's rounding


def digest(tensor: Tensor) -> str:
    numbers = tensor.detach().double().cpu().numpy().astype("<f8")
    return f"{numbers.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"


def _sums(values: Tensor) -> Fingerprint:
    """For each row, an irregularly weighted sum of its values, and the sum of their sizes."""
    values = values.reshape(len(values), -1).double().nan_to_num(0, 0, 0)
    return {
        "values": (values * (2 + irregular_like(values))).sum(1).tolist(),
        "sizes": values.abs().sum(1).tolist(),
    }


def at_one_time(problem: Problem, part: PureFunction) -> Fingerprint:
    """A short fingerprint: the floats in the function's code, and its values at a few states."""
    far, usual = scattered(repeated(problem.starts[:1], 48), -3, 3), repeated(problem.starts)
    values = part.example
    for t, x in ((0.7, far), (0.0, near(usual)), (0.0, problem.found.trial)):
        try:
            values = part(problem.theta, problem.zero + t, x)
            break
        except USER_ERRORS:  # a table that does not reach so far
            continue
    numbers = sorted(map(repr, set(part.recording.numbers)))
    return {"numbers": numbers, "shape": list(part.example.shape[1:]), **_sums(values)}


def throughout(problem: Problem, part: PureFunction) -> Fingerprint:
    """A thorough fingerprint: its constants in order, and its values at many states and times."""
    recording, theta = part.recording, problem.theta
    # If Python reads the state, the recorded tables may depend on the trial states.
    python_reads_x = "x" in recording.python_sources
    constants = [
        *map(repr, recording.operands),
        *map(digest, () if python_reads_x else recording.tables),
    ]
    rows = part.rows or _BATCH
    count = max(1, min(_STATES, _NUMBERS // part.example[0].numel()) // rows) * rows
    home = repeated(problem.starts.reshape(-1, part.trial.shape[1]), count)
    x = scattered(home, _NEAREST, _PYTHON_FARTHEST if python_reads_x else _FARTHEST)
    batches = [
        pulled_into_domain(part, 0.0, *pair) for pair in zip(x.split(rows), home.split(rows))
    ]
    times = _times(problem, part)
    evaluations = [  # every batch and every time is used at least once
        _sums(part.attempt(theta, times[n % len(times)], batches[n % len(batches)])[None])
        for n in range(max(len(times), len(batches)))
    ]
    found: Fingerprint = {"numbers": hashlib.sha256(" ".join(constants).encode()).hexdigest()[:16]}
    for name in ("values", "sizes"):
        groups = np.array_split([sums[name] for sums in evaluations], min(_SUMS, len(evaluations)))
        found[name] = [float(group.sum()) for group in groups]
    return found


def term_fingerprint(term: Term, column: int) -> Fingerprint:
    """A statistic's fingerprint: its name, lags and constants, and its values near and far."""
    code = [
        (recording.numbers, recording.operands, recording.given) for _, recording in term.functions
    ]
    tensors = [
        *term.tensors,
        *(table for _, recording in term.functions for table in recording.tables),
    ]
    constants = *term.section[:2], column, term.lags, code, [*map(digest, tensors)]
    home = repeated(term.trial.flatten(1), max(_BATCH, min(_STATES, _NUMBERS // term.raw)))
    scales = 2 ** torch.linspace(-3, _FARTHEST + 1, len(home), device="cpu").to(home)[:, None]
    try:
        raw = term.combine((home + scales * irregular_like(home)).view(-1, *term.trial.shape[1:]))
    except USER_ERRORS:
        raw = term.combine(term.trial)
    # The arctangent keeps a large number from hiding a small one.
    parts = [chunk.atan().flatten() for chunk in raw.tensor_split(_SUMS) if len(chunk)]
    sums = [_sums(part[None]) for part in (*parts, term.then(raw.nanmean(0)).atan())]
    numbers = hashlib.sha256(repr(constants).encode()).hexdigest()[:16]
    return {"numbers": numbers} | {name: [entry[name][0] for entry in sums] for name in sums[0]}


def _times(problem: Problem, part: PureFunction) -> list[float]:
    timeline = problem.timeline
    if not part.timed or math.isinf(timeline.T):
        return [0.0]
    count = _PYTHON_TIMES if "t" in part.recording.python_sources else _TIMES
    if not timeline.dt:
        return timeline.samples(count, count)
    steps = round(timeline.T / timeline.dt)
    return [n * timeline.dt for n in range(0, steps, -(-steps // count))]


def agree(a: Fingerprint, b: Fingerprint) -> bool:
    """Whether two fingerprints are of the same function, up to rounding."""
    if any(a.get(name) != b.get(name) for name in ("numbers", "shape")):
        return False
    if len(a["values"]) != len(b["values"]):
        return False
    gaps, sizes = np.abs(np.subtract(a["values"], b["values"])), np.array(a["sizes"])
    return bool((gaps <= _TOLERANCE * (sizes + 1e-3 * np.median(sizes))).all())
