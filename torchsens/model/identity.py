"""Tell whether two calls, in other processes or on other days, are about the same problem.

Functions are known by what they do at fixed states and by the plain numbers in their code. Unlike
their traces, neither changes with the release of torch or of this package.
"""

import itertools
from typing import Any

from torchsens.model.fingerprint import agree, at_one_time, digest, term_fingerprint, throughout
from torchsens.model.problem import Problem

Identity = dict[str, Any]  # plain data, whose keys are part of the checkpoint's format
ROLES = "drift", "noise", "observable", "rule"
UNKNOWN = "unknown"  # in place of what an older format did not hold

# Keys with this suffix depend on the horizon. They are compared last, so that a different T or
# period is reported first.
_LAST = "throughout"

_PHRASES = {
    "x0": "x0",
    "closed_over": "value of a tensor that the model closes over",
    "stratonovich": "model (its calculus)",
    "dt": "model (a map's dt, or a map for an SDE)",
    "drift": "model (its drift)",
    "noise": "model (its noise)",
    "observable": "observable",
    "statistic": "statistic",
    "rule": "step rule",
    "breaks": "set of breaks",
}


def identify(problem: Problem) -> Identity:
    named = {place: name for name, place in problem.found.capture.names.items()}
    tensors = {place: t for place, t in enumerate(problem.theta) if place in problem.found.reads}
    parts = dict(itertools.zip_longest(ROLES, problem.found.parts))
    return {
        "dtype": str(problem.zero.dtype),
        "x0": digest(problem.model.x0),
        **{f"parameter.{named[p]}": digest(t) for p, t in tensors.items() if p in named},
        "closed_over": [digest(tensor) for place, tensor in tensors.items() if place not in named],
        "stratonovich": problem.stratonovich,
        "dt": problem.dt,
        **{role: part and at_one_time(problem, part) for role, part in parts.items()},
        "breaks": [float(f"{time:.5g}") for time in problem.timeline.breaks],
        **{f"{role}.{_LAST}": part and throughout(problem, part) for role, part in parts.items()},
        **_of_statistics(problem),
    }


def _of_statistics(problem: Problem) -> Identity:
    named = problem.found.named
    pairs = zip(named.terms, named.columns) if named else ()
    return {
        f"statistic.{n}": term_fingerprint(term, columns.start)
        for n, (term, columns) in enumerate(pairs)
    }


def _same(a: Any, b: Any) -> bool:
    return agree(a, b) if isinstance(a, dict) and isinstance(b, dict) else a == b


def _is_last(key: str) -> bool:
    return key.partition(".")[2] == _LAST


def difference(stored: Identity, given: Identity) -> str:
    """The first difference, as words that complete "a run with another"; empty if none."""
    for key in sorted((key for key in stored if key in given), key=_is_last):
        a, b = stored[key], given[key]
        if a == UNKNOWN or _same(a, b):
            continue
        if key.startswith("parameter."):
            return f"value of the parameter {key.partition('.')[2]!r}"
        return _PHRASES.get(key.partition(".")[0]) or f"{key} ({a}, not {b})"
    unmatched = min(stored.keys() ^ given.keys(), default="")
    if unmatched.startswith("parameter."):
        return "model (its parameters)"
    return unmatched.partition(".")[0]
