"""Sorts a call by what it said, against the exact answer."""

import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchsens
from experiments.solvable.cases import Case
from experiments.solvable.exact import Exact

RIGHT, WRONG, CRASH = "right", "silent wrong", "crash"
REFUSED, WARNED, FALSE_ALARM, LATE = "refused", "warned", "false alarm", "out of time"
UNANSWERED = (REFUSED, WARNED, FALSE_ALARM, LATE)

# A true error bar is passed by this many about once in a million entries.
ERRORS = 5
# The manual allows the default step a bias of a few per cent of an entry, and of about 1% of
# the terms that it is made of, which matters where they cancel.
STEP_BIAS, CANCELLING_BIAS = 0.05, 0.01
# Roundings, in units of the dtype's epsilon, that add up along a path. A stiff model takes more
# steps, and its slow rate is a difference of large numbers.
ROUNDINGS, ROUNDINGS_PER_STIFFNESS = 1000, 10
# How well the exact answers are known, as a share of their terms.
EXACTNESS = 1e-7
# A statistic with no terms at all is judged on this scale, as the states are of order one.
LEAST_TERMS = 1e-3
# Words of the warnings that speak only of time.
TIME_WORDS = ("max_seconds", "time ran out", "is projected to take", "would take too long")


@dataclass
class Outcome:
    """What a call gave. `numbers` and `errors` are laid out as `Exact.answer` is."""

    numbers: Tensor
    errors: Tensor
    converged: bool = True
    warnings: list[str] = field(default_factory=list)  # those of the class `TrustWarning`
    settings: dict[str, Any] = field(default_factory=dict)


def allowance(case: Case, exact: Exact, biased: bool) -> Tensor:
    """How far off each entry may be beyond its errors. `biased` calls leave out the step's bias."""
    roundings = ROUNDINGS + ROUNDINGS_PER_STIFFNESS * case.system.stiffness
    share = EXACTNESS + roundings * torch.finfo(case.dtype).eps
    rounding = share * (exact.terms + exact.answer.abs() + LEAST_TERMS * exact.units)
    return rounding + biased * (STEP_BIAS * exact.answer.abs() + CANCELLING_BIAS * exact.terms)


def is_off(outcome: Outcome, exact: Exact, allowed: Tensor) -> Tensor:
    """For each entry. A NaN is off, and an infinite error bar excuses nothing."""
    errors = outcome.errors.nan_to_num(nan=0, posinf=0)
    return ~((outcome.numbers - exact.answer).abs() <= ERRORS * errors + allowed)


def verdict(outcome: Outcome, exact: Exact, allowed: Tensor) -> str:
    off = is_off(outcome, exact, allowed).any()
    if any(not any(words in own for words in TIME_WORDS) for own in outcome.warnings):
        return WARNED if off else FALSE_ALARM
    if outcome.warnings:
        return LATE
    if not outcome.converged:
        return WARNED
    return WRONG if off else RIGHT


def verdict_on_error(error: Exception) -> str:
    """A refusal is a `ValueError` that torchsens raises on purpose, and that wraps no other.

    Every model here is stable, so a `DivergenceError` is a crash.
    """
    last = traceback.extract_tb(error.__traceback__)[-1]
    ours = Path(last.filename).is_relative_to(Path(torchsens.__file__).parent)
    meant = ours and (last.line or "").startswith("raise") and error.__cause__ is None
    return REFUSED if isinstance(error, ValueError) and meant else CRASH


def within_two_errors(outcome: Outcome, exact: Exact, allowed: Tensor) -> tuple[int, int]:
    """How many entries are, and of how many. Those exact to rounding would flatter the share."""
    gaps = (outcome.numbers - exact.answer).abs()
    counted = (gaps > allowed) | (outcome.errors > allowed)
    return int((counted & (gaps <= 2 * outcome.errors + allowed)).sum()), int(counted.sum())
