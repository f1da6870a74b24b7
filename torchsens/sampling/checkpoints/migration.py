"""Bring an older checkpoint up to the present format, and say how its run must go on."""

import re
from typing import Any, NamedTuple

from torchsens.model.identity import ROLES, UNKNOWN
from torchsens.sampling.checkpoints.keys import Key

_VERSION_1_NAMES = {
    "value of a tensor that the model closes over": "closed_over",
    "model (its calculus)": "stratonovich",
    "model (its drift)": "drift",
    "model (its noise)": "noise",
    "step rule": "rule",
}


class Legacy(NamedTuple):
    """What a run keeps from the release that began it."""

    faults: tuple[str, ...] = ()  # that may have biased its samples: see `warmup/old_faults.py`
    euler_kicks: bool = False  # whether noise that depends on the state was stepped by Euler
    withheld: tuple[str, ...] = ()  # choices of `Policy` that its planner did not have


_LEGACIES = {
    1: Legacy(("jumps",), True, ("rivals", "differences")),
    2: Legacy(("pulses", "bumps", "exponential", "unequal steps"), True),
    3: Legacy(("unequal steps",), True),
}


def legacy_of(begun_in: int) -> Legacy:
    return _LEGACIES.get(begun_in, Legacy())


def _parsed_key(text: str) -> dict[str, Any]:
    """The stored form of the `Key` for a phrase of version 1."""
    sigma = None
    if level := re.match(r"sigma (\S+): ", text):
        sigma, text = float(level[1]), text[level.end() :]
    key = Key(text or "extra", sigma)
    if found := re.fullmatch(r"\('(\w+)', (\d+)\)", text):
        key = Key(found[1], depth=int(found[2]))
    elif found := re.fullmatch(r"step (\S+), block (\S+)", text):
        key = Key("average", sigma, step=float(found[1]), block=float(found[2]))
    return key.to_dict()


def from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 named everything by a phrase, and knew nothing of breaks."""
    identity = {
        _VERSION_1_NAMES.get(name)
        or re.sub(r"value of the parameter '(.*)'", r"parameter.\1", name): value
        for name, value in content["identity"].items()
    }
    decisions = dict(content["decisions"])
    group = decisions.pop("group", None)
    tables = {"decisions": decisions, "rounds": content["rounds"], "partial": content["partial"]}
    keyed = {
        name: [[_parsed_key(text), entry] for text, entry in table.items()]
        for name, table in tables.items()
    }
    identity |= {"breaks": UNKNOWN}
    return {"identity": identity, "seed": content["seed"], "begun_in": 1, "group": group} | keyed


def from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 did not tell a map from an SDE, and knew each function at one time only."""
    added = ["dt", *(f"{role}.throughout" for role in ROLES)]
    return content | {"identity": content["identity"] | dict.fromkeys(added, UNKNOWN)}


def _with_field_renamed(entry: list[Any]) -> list[Any]:
    """An equilibrium's `expensive` was called `dear`."""
    key, decision = entry
    if key["kind"] != "mixing" or "dear" not in decision["result"]:
        return entry
    result = dict(decision["result"])
    result["expensive"] = result.pop("dear")
    return [key, decision | {"result": result}]


def _taken_for_granted(decisions: list[Any]) -> list[Any]:
    """Results for the pilots that later releases added.

    They are chosen so that the planner rebuilds the old plan, and so reuses its samples.
    """
    implied: list[tuple[dict[str, Any], Any]] = []
    for key, decision in decisions:
        results: dict[str, Any] = {}
        if key["kind"] == "scales":
            results = {"linear part": None, "heated growth": 1.0}
        elif key["kind"] == "mixing":
            results = {"linear part": None, "excursions": 0.0, "bursts": False}
            if "step" not in decision["result"]:  # nor was the response timed then
                results |= {"response": decision["result"]["memory"], "way": False}
        implied += [(key | {"kind": kind}, result) for kind, result in results.items()]
    stored = [key for key, _ in decisions]
    return [[key, {"result": result, "steps": 0}] for key, result in implied if key not in stored]


def from_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """Version 3 kept its pilots' results and no plan, so the planner makes one from those.

    It also fitted by another method. A fit's trials are kept, but hold no parameters to resume.
    """
    decisions, identity = list(map(_with_field_renamed, content["decisions"])), content["identity"]
    if identity["call"] == "calibrate":
        identity = {name: known for name, known in identity.items() if "statistic." not in name}
        identity |= dict.fromkeys(("data", "prior", "estimator"), UNKNOWN)
    decisions += _taken_for_granted(decisions)
    return content | {"identity": identity, "decisions": decisions, "plans": []}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of a file of this `version`, in the present format."""
    for step in (from_version_1, from_version_2, from_version_3)[version - 1 :]:
        content = step(content)
    return content
