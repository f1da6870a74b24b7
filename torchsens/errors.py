"""The exceptions and warnings of torchsens, and the checks that every layer shares."""

import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
# Modules that wrap our functions, whose frames a warning skips.
_WRAPPERS = ("contextlib", "torch._compile", "torch._dynamo.eval_frame")
_KEPT: ContextVar[list[str] | None] = ContextVar("kept", default=None)
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


class DivergenceError(RuntimeError):
    """Paths blew up, or needed more steps than the limit allows."""

    rows: Sequence[int] = ()  # the rows of the batch that blew up, if known
    event = ""  # how many did and when, as a message would begin


class TrustWarning(UserWarning):
    """The estimate or its error bar is not to be relied on; the message gives the cause."""


class FallbackWarning(UserWarning):
    """`backend="auto"` could not fuse the model, and runs it on the torch backend."""


class NotFusable(ValueError):
    """The fused backend cannot run this model on this machine."""


@contextmanager
def keeping_warnings(kept: list[str]) -> Iterator[None]:
    """Within the block, each distinct warning is added to `kept`, and is issued only once."""
    token = _KEPT.set(kept)
    try:
        yield
    finally:
        _KEPT.reset(token)


@contextmanager
def holding_warnings(kept: list[str]) -> Iterator[list[str]]:
    """As `keeping_warnings`, but a `TrustWarning` goes to the list that is yielded, unissued."""
    token = _HELD.set(held := list[str]())
    try:
        with keeping_warnings(kept):
            yield held
    finally:
        _HELD.reset(token)


def keep_warning(message: str) -> bool:
    """Add a warning to the current call's list. Returns False if it is already there."""
    kept = _KEPT.get()
    if kept is not None and message in kept:
        return False
    if kept is not None:
        kept.append(message)
    return True


def warn(message: str, category: type[Warning] = TrustWarning) -> None:
    """Warn at the first line outside this package, which is the user's call."""
    if not keep_warning(message):
        return
    if category is TrustWarning and (held := _HELD.get()) is not None:
        held.append(message)
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__") in _WRAPPERS
    ):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def positive(name: str, value: object, *, zero: bool = False) -> float:
    """`value` as a finite float above zero, or at zero too if `zero`."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        bound = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be {bound} and finite, got {value!r}")
    return number


def whole(name: str, value: object, least: int) -> int:
    """`value` as an int of at least `least`; a float such as 1e6 counts."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not math.isfinite(value) or math.floor(value) != value or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(math.floor(value))  # noqa: RUF046


def auto_or_positive(name: str, value: object, *, zero: bool = False) -> float | None:
    """None for "auto", else the checked number."""
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be a number or "auto", got {value!r}')
        return None
    return positive(name, value, zero=zero)


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def first_line(error: BaseException) -> str:
    """The error's type and the first line of its message."""
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
