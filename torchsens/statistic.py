"""What a statistic is: a function of the means of a function of an observable at several times."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchsens import limits
from torchsens.errors import positive

Function = Callable[..., Tensor]


class Form(NamedTuple):
    """What is known of a ready-made statistic, beyond its functions."""

    axis: str = ""  # the name of the result's first axis, if it is a curve
    ticks: tuple[float, ...] = ()
    columns: int = 0  # how many of the result's last axes run over the observable's entries
    # Set if each row of the result depends only on the first lag and that row's lag. It computes
    # the row from the covariance and the two variances at those lags.
    paired: Function | None = None
    shift_invariant: bool = False  # whether a constant added to the observable changes nothing
    hop: int = 0  # lags between the starts of a record's windows, or 0 to use every window


class Statistic:
    """`then(E combine(values))`, where `values` is the observable at the times `t + lags`.

    It goes wherever an observable does. At a finite T the last lag falls on T. Both functions get
    float64, so that moments may cancel.

    Args:
        observable: `(paths, d) -> (paths,)` or `(paths, k)`. It may take the time first.
        lags: times in increasing order. Steps are made to land on them.
        combine: `(paths, len(lags), k) -> (paths, ...)`. With no lags, it gets `(paths, k)`.
        then: a smooth function of the mean of that, which has no axis for the paths.
    """

    def __init__(
        self,
        observable: Function,
        lags: Iterable[float] | None = None,
        combine: Function | None = None,
        then: Function | None = None,
    ) -> None:
        if not callable(observable):
            raise TypeError(f"observable must be a function of the state, got {observable!r}")
        for name, function in (("combine", combine), ("then", then)):
            if not (function is None or callable(function)):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self.observable, self.combine, self.then = observable, combine, then
        self.lags = None if lags is None else read_lags(lags)
        self._form = Form(columns=int(combine is None and then is None))

    def __repr__(self) -> str:
        lags = f" at {len(self.lags)} lags" if self.lags else ""
        return f"<Statistic of {getattr(self.observable, '__name__', 'an observable')}{lags}>"


Observed = Function | Statistic | Mapping[str, Function | Statistic]


def read_lags(lags: Iterable[float]) -> tuple[float, ...]:
    if not isinstance(lags, Iterable) or isinstance(lags, str) or getattr(lags, "ndim", 1) != 1:
        raise TypeError(f"lags must be a list of times, got {lags!r}")
    given = list(itertools.islice(lags, limits.LAGS + 2))
    times = tuple(positive("each of lags", lag, zero=True) for lag in given)
    if len(set(times) - {0.0}) > limits.LAGS or len(times) > limits.LAGS + 1:
        raise ValueError(f"there are more lags than the limit of {limits.LAGS:,}; thin them out")
    if not times or any(a > b for a, b in itertools.pairwise(times)):
        raise ValueError("lags must be one or more times in increasing order")
    return times


def named(observed: Any) -> dict[str, Function | Statistic]:
    """A call's `observable` as a dict. A single observable gets the empty name."""
    if not isinstance(observed, Mapping) and not hasattr(observed, "keys"):
        observed = {"": observed}
    elif not observed or not all(isinstance(name, str) and name for name in observed):
        raise TypeError("a dict of observables needs one or more, each under a name of its own")
    for entry in observed.values():
        if not (callable(entry) or isinstance(entry, Statistic)) or hasattr(entry, "keys"):
            raise TypeError(f"observable must be a function of the state, got {entry!r}")
    return dict(observed)
