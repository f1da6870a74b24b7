"""An estimate as text."""

import math
from collections.abc import Mapping
from typing import Any

from torchsens.results.fields import EstimateFields

_MOST_ENTRIES = 12  # shown of one tensor
_MOST_ROWS = 50  # shown of one series
_HIDDEN_SETTINGS = "call", "note", "bumps", "windows"


def digits(mean: float, error: float) -> tuple[str, str]:
    """The error to two figures, and the mean to the same place."""
    if not (math.isfinite(mean) and 0 < error < math.inf):
        return f"{mean:.6g}", f"{error:.2g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(mean), error)))
    if first > 6 or first < -4 or last < -9:
        return f"{mean:.{min(8, first - last)}e}", f"{error:.1e}"
    return f"{round(mean, -last):.{max(0, -last)}f}", f"{round(error, -last):.{max(0, -last)}f}"


def grid(rows: list[list[str]]) -> list[str]:
    """The rows as lines of aligned columns: the first to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    cells = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return list(map("  ".join, cells))


def _short(item: Any) -> str:
    if isinstance(item, list):
        return ", ".join(map(_short, item))
    return f"{item:.4g}" if isinstance(item, float) else str(item)


def _series(name: str, series: Mapping[float, EstimateFields]) -> list[str]:
    labels = [entry.label for entry in next(iter(series.values()))._entries(1)][:4]
    keys = list(series)
    shown = keys[:: -math.ceil(len(keys) / _MOST_ROWS)][::-1]  # evenly, and always the last
    rows = [
        [_short(key), *(" +/- ".join(digits(e.mean, e.stderr)) for e in series[key]._entries(1))][
            :5
        ]
        for key in shown
    ]
    omitted = [f"... and {len(keys) - len(shown):,} more rows"] * (len(shown) < len(keys))
    return ["", *grid([[name, *labels], *rows]), *omitted]


def _entries(estimate: EstimateFields) -> list[str]:
    if estimate.by_value:
        return _series(estimate.settings["over"], estimate.by_value)[1:]
    most = max(3, _MOST_ENTRIES // max(1, len(estimate.sections)))
    rows = [[entry.label, *digits(entry.mean, entry.stderr)] for entry in estimate._entries(most)]
    lines = grid([["", "estimate", "error"], *rows])
    hidden = sum(t.numel() for t in (estimate.value, *estimate.grad.values())) - len(rows)
    return [*lines, f"... and {hidden:,} more entries"] if hidden else lines


def render(estimate: EstimateFields) -> str:
    lines = _entries(estimate)
    # The slopes by bump are the evidence when no derivative was found, and clutter otherwise.
    bumps = {} if estimate.converged else estimate.by_bump
    for name, series in (("T", estimate.by_time), ("sigma", estimate.by_sigma), ("bump", bumps)):
        if series:
            lines += _series(name, series)
    if estimate.levels:
        names = ["step", "paths", "mean", "variance", "cost"]
        names += ["kurtosis", "consistency", "weight_ess"]
        rows = [
            [str(n), *(_short(getattr(level, name)) for name in names)]
            for n, level in enumerate(estimate.levels)
        ]
        lines += ["", *grid([["level", *names], *rows])]
    state = "" if estimate.converged else "NOT CONVERGED: "
    work = (
        f"{estimate.paths:,} paths, {estimate.steps:.3g} path-steps, "
        f"{estimate.seconds:.1f} s, {estimate.backend} backend"
    )
    recorded = estimate.value_covariance is not None
    lines += ["", state + (f"a record of {estimate.steps:,} rows" if recorded else work)]
    shown = {n: item for n, item in estimate.settings.items() if n not in _HIDDEN_SETTINGS}
    lines.append("; ".join(f"{name} {_short(item)}" for name, item in shown.items()))
    if "note" in estimate.settings:
        lines.append(f"note: {estimate.settings['note']}")
    return "\n".join([*lines, *(f"warning: {message}" for message in estimate.warnings)]).rstrip()
