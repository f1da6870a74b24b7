"""Tell whether two calls, in other processes or on other days, are about the same problem.

Functions are known by what they do at fixed states and by the plain numbers in their code. Unlike
their traces, neither changes with the release of torch or of this package.
"""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsens.problem.part import FAILURES, Part
from torchsens.problem.problem import Problem
from torchsens.problem.wiggle import wiggle

Identity = dict[str, Any]  # plain data, whose keys are part of the checkpoint's format
UNKNOWN = "unknown"  # in place of what an older format did not hold

_PHRASES = {
    "x0": "x0",
    "closed_over": "value of a tensor that the model closes over",
    "stratonovich": "model (its calculus)",
    "dt": "model (a map's dt, or a map for an SDE)",
    "drift": "model (its drift)",
    "noise": "model (its noise)",
    "observable": "observable",
    "rule": "step rule",
    "breaks": "set of breaks",
}


def _digest(tensor: Tensor) -> str:
    numbers = tensor.detach().double().cpu().numpy().astype("<f8")
    return f"{numbers.shape} {hashlib.sha256(numbers.tobytes()).hexdigest()[:16]}"


def _behaviour(problem: Problem, part: Part) -> dict[str, Any]:
    x = problem.starts[:1].expand(48, -1)
    x = x + (1 + x.abs()) * wiggle(x) * torch.logspace(-3, 3, len(x), base=2).to(x)[:, None]
    try:
        values = part(problem.theta, problem.zero + 0.7, x)
    except FAILURES:  # a table that does not reach so far
        values = part(problem.theta, problem.zero, problem.trial)
    values = values.reshape(len(values), -1).double().nan_to_num(0, 0, 0)
    return {
        "numbers": sorted(map(repr, set(part.recording.numbers))),
        "shape": list(part.example.shape[1:]),
        "values": (values * (2 + wiggle(values))).sum(1).tolist(),
        "sizes": values.abs().sum(1).tolist(),
    }


def identify(problem: Problem) -> Identity:
    named = {place: name for name, place in problem.capture.names.items()}
    tensors = {place: t for place, t in enumerate(problem.theta) if place in problem.reads}
    return {
        "dtype": str(problem.dtype),
        "x0": _digest(problem.x0),
        **{f"parameter.{named[p]}": _digest(t) for p, t in tensors.items() if p in named},
        "closed_over": [_digest(tensor) for place, tensor in tensors.items() if place not in named],
        "stratonovich": problem.stratonovich,
        "dt": problem.dt,
        "drift": _behaviour(problem, problem.f),
        "noise": _behaviour(problem, problem.g),
        "observable": _behaviour(problem, problem.phi),
        "rule": problem.rule and _behaviour(problem, problem.rule),
        "breaks": [float(f"{time:.5g}") for time in problem.timeline.breaks],
    }


def _same(a: Any, b: Any) -> bool:
    if not (isinstance(a, dict) and isinstance(b, dict)):
        return a == b
    gaps = np.abs(np.subtract(a["values"], b["values"]))
    close = (gaps <= 1e-4 * (np.array(a["sizes"]) + 1e-3 * np.median(a["sizes"]))).all()
    return bool(close) and (a["numbers"], a["shape"]) == (b["numbers"], b["shape"])


def difference(stored: Identity, given: Identity) -> str:
    """The first thing in which they differ, to complete "a run with another", or ""."""
    for key in (key for key in stored if key in given):
        a, b = stored[key], given[key]
        if a == UNKNOWN or _same(a, b):
            continue
        if key.startswith("parameter."):
            return f"value of the parameter {key.partition('.')[2]!r}"
        return _PHRASES.get(key) or f"{key} ({a}, not {b})"
    odd = min(stored.keys() ^ given.keys(), default="")
    return "model (its parameters)" if odd.startswith("parameter.") else odd
