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

    withheld: tuple[str, ...] = ()  # later methods, which would change its course: see `Policy`
    faults: tuple[str, ...] = ()  # that may have biased its samples: see `warmup/old_faults.py`


_AFTER_3 = "platen", "heated_pilots"
_AFTER_2 = *_AFTER_3, "sharpening"
_AFTER_1 = *_AFTER_2, "rivals", "differences", "slip", "exponential", "probes", "small_rounds"
_LEGACIES = {
    1: Legacy(_AFTER_1, ("jumps",)),
    2: Legacy(_AFTER_2, ("pulses", "bumps", "exponential")),
    3: Legacy(_AFTER_3),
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


def from_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """Version 3 fitted by another method. Its trials are kept, but hold no parameters to resume."""
    content = content | {"decisions": list(map(_with_field_renamed, content["decisions"]))}
    identity = content["identity"]
    if identity["call"] != "calibrate":
        return content
    identity = {name: known for name, known in identity.items() if "statistic." not in name}
    return content | {"identity": identity | dict.fromkeys(("data", "prior", "estimator"), UNKNOWN)}


def _with_response_decisions(content: dict[str, Any]) -> dict[str, Any]:
    """Supply the decisions of the response pilot, which did not exist before version 3.

    The response time is set to the stored memory, for which the old samples were drawn.
    """
    untimed = [
        [key | {"kind": kind}, {"result": result, "steps": 0}]
        for key, decision in content["decisions"]
        if key["kind"] == "mixing" and "step" not in decision["result"]
        for kind, result in (("response", decision["result"]["memory"]), ("way", False))
    ]
    return content | {"decisions": content["decisions"] + untimed}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of a file of this `version`, in the present format."""
    for step in (from_version_1, from_version_2, from_version_3)[version - 1 :]:
        content = step(content)
    return _with_response_decisions(content)
