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
# `expectation` promises a bias within this share of a statistic's largest effect, which is a slope
# times its parameter's size. If all slopes are zero, that effect is the given share of the spread.
PROMISED_BIAS, EFFECT_OF_SPREAD = 0.03, 0.25
SIZE_AT_ZERO = 0.1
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


def rounding(case: Case, exact: Exact) -> Tensor:
    """How far off each entry may be beyond its errors, in a call that states them."""
    roundings = ROUNDINGS + ROUNDINGS_PER_STIFFNESS * case.system.stiffness
    share = EXACTNESS + roundings * torch.finfo(case.dtype).eps
    return share * (exact.terms + exact.answer.abs() + LEAST_TERMS * exact.units)


def promised_bias(case: Case, exact: Exact) -> Tensor:
    """The bias that `expectation` may have in each entry."""
    sizes = exact.parameters.abs().where(exact.parameters != 0, SIZE_AT_ZERO)
    slopes, spread = exact.answer[:, 1:].abs(), exact.spread[:, :1]
    all_zero = (slopes <= rounding(case, exact)[:, 1:]).all(1, keepdim=True)
    largest = (slopes * sizes).amax(1, keepdim=True)
    largest = torch.where(all_zero, EFFECT_OF_SPREAD * spread, largest)
    return PROMISED_BIAS * torch.cat([torch.maximum(largest, spread), largest / sizes], 1)


def target(outcome: Outcome, exact: Exact) -> Tensor:
    """The exact answer. Where only a sample gave its value, the call's own value stands in."""
    surplus = (outcome.numbers - exact.answer)[:, :1].nan_to_num(nan=0, posinf=0, neginf=0)
    return exact.answer + exact.per_value * surplus


def _compare(outcome: Outcome, exact: Exact, allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The gaps to the target, their errors and their allowances, with those of a stand-in value."""
    errors, carried = outcome.errors.nan_to_num(nan=0, posinf=0), exact.per_value.abs()
    gaps = (outcome.numbers - target(outcome, exact)).abs()
    return gaps, errors.hypot(carried * errors[:, :1]), allowed + carried * allowed[:, :1]


def is_off(outcome: Outcome, exact: Exact, allowed: Tensor) -> Tensor:
    """For each entry. A NaN is off, and an infinite error bar excuses nothing."""
    gaps, errors, allowed = _compare(outcome, exact, allowed)
    return ~(gaps <= ERRORS * errors + allowed)


def verdict(outcome: Outcome, exact: Exact, allowed: Tensor) -> str:
    off = is_off(outcome, exact, allowed).any()
    if any(not any(words in message for words in TIME_WORDS) for message in outcome.warnings):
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
    """How many entries are, and of how many.

    Those exact to rounding would flatter the share, and so would a value that is its own target.
    """
    gaps, errors, allowed = _compare(outcome, exact, allowed)
    counted = (gaps > allowed) | (errors > allowed)
    counted[:, 0] &= exact.per_value[:, 0] == 0
    return int((counted & (gaps <= 2 * errors + allowed)).sum()), int(counted.sum())
