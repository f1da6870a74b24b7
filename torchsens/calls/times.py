"""Read the times at which a finite-time call reports."""

from collections.abc import Iterable

from torchsens.errors import positive


def read_times(times: Iterable[float] | None, T: float) -> list[float]:
    """The times as given, with those that are T but for rounding made T."""
    if times is None:
        return []
    if not isinstance(times, Iterable) or getattr(times, "ndim", 1) != 1:
        raise TypeError(f"times must be a list of times, got {times!r}")
    given = [positive("each of times", time, zero=True) for time in times]
    if any(time > T * (1 + 1e-6) for time in given):
        raise ValueError(f"times must not pass T = {T}, got {max(given)}")
    return [time if time < T * (1 - 1e-6) else T for time in given]
