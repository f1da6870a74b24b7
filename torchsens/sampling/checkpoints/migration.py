"""Bring an older checkpoint up to the present format, and say how its run must go on."""

import re
from typing import Any, NamedTuple

from torchsens.model.identity import ROLES, UNKNOWN
from torchsens.sampling.checkpoints.keys import Key

_IDENTITY = {
    "value of a tensor that the model closes over": "closed_over",
    "model (its calculus)": "stratonovich",
    "model (its drift)": "drift",
    "model (its noise)": "noise",
    "step rule": "rule",
}


class Legacy(NamedTuple):
    """What a run keeps from the release that began it."""

    withheld: tuple[str, ...] = ()  # later methods, which would change its course: see `Policy`
    faults: tuple[str, ...] = ()  # that may have biased its samples: see `planning/old_faults.py`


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


def _key(text: str) -> dict[str, Any]:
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
        _IDENTITY.get(name) or re.sub(r"value of the parameter '(.*)'", r"parameter.\1", name): own
        for name, own in content["identity"].items()
    }
    decisions = dict(content["decisions"])
    group = decisions.pop("group", None)
    tables = {"decisions": decisions, "rounds": content["rounds"], "partial": content["partial"]}
    keyed = {name: [[_key(text), own] for text, own in t.items()] for name, t in tables.items()}
    identity |= {"breaks": UNKNOWN}
    return {"identity": identity, "seed": content["seed"], "begun_in": 1, "group": group} | keyed


def from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """Version 2 did not tell a map from an SDE, and knew each function at one time only."""
    added = ["dt", *(f"{role}.throughout" for role in ROLES)]
    return content | {"identity": content["identity"] | dict.fromkeys(added, UNKNOWN)}


def from_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """A fit went by another method, whose trials are kept but hold no parameters to go on from."""
    identity = content["identity"]
    if identity["call"] != "calibrate":
        return content
    identity = {name: known for name, known in identity.items() if "statistic." not in name}
    return content | {"identity": identity | dict.fromkeys(("data", "prior", "estimator"), UNKNOWN)}


def _with_responses(content: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, no pilot timed the response. The samples are for the memory as it was."""
    untimed = [
        [key | {"kind": kind}, {"result": result, "steps": 0}]
        for key, own in content["decisions"]
        if key["kind"] == "mixing" and "step" not in own["result"]
        for kind, result in (("response", own["result"]["memory"]), ("way", False))
    ]
    return content | {"decisions": content["decisions"] + untimed}


def migrated(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content of a file of this `version`, in the present format."""
    for step in (from_version_1, from_version_2, from_version_3)[version - 1 :]:
        content = step(content)
    return _with_responses(content)
