"""An estimate as a figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchsens.results.fields import Entry, EstimateFields
from torchsens.results.plots.curves import draw_sections
from torchsens.results.plots.figures import new_figure
from torchsens.results.plots.response import draw_response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BAR_STYLE = {"marker": "o", "markersize": 4, "capsize": 3}


def draw(estimate: EstimateFields) -> "Figure":
    with new_figure(9, 6.5 if estimate.levels else 3.6) as figure:
        if estimate.by_value:
            draw_response(figure, estimate)
        elif any(
            section.axis or (section.name and not estimate.levels) for section in estimate.sections
        ):
            draw_sections(figure, estimate)
        elif estimate.levels:
            _draw_levels(figure, estimate)
        elif (
            estimate.by_bump and estimate.settings["mode"] == "differences" and not estimate.by_time
        ):
            _draw_ladder(figure, estimate.by_bump, "bump", estimate.settings["bump"])
        elif estimate.by_window:
            _draw_ladder(figure, estimate.by_window, "window", estimate.settings["window"])
        elif estimate.by_sigma:
            _draw_sigmas(figure, estimate)
        elif estimate.by_time:
            _draw_times(figure, estimate)
        else:
            _draw_entries(figure, estimate)
        for axes in figure.axes:
            axes.grid(alpha=0.3)
    return figure


def _curves(series: Mapping[float, EstimateFields]) -> list[list[Entry]]:
    """The value's first entry and a few of the gradient's, each along the series."""
    columns = [list(member._entries(1))[:4] for member in series.values()]
    return [list(curve) for curve in zip(*columns)]


def _error_bars(axes: Any, x: Any, curve: list[Entry], **style: Any) -> None:
    errors = [2 * e.stderr if np.isfinite(e.stderr) else 0 for e in curve]
    axes.errorbar(list(x), [e.mean for e in curve], errors, **_BAR_STYLE | style)


def _draw_times(figure: "Figure", estimate: EstimateFields) -> None:
    means, variances = figure.subplots(1, 2)
    curves = _curves(estimate.by_time)
    for curve in curves[1:] or curves:
        _error_bars(means, estimate.by_time, curve, label=curve[0].label)
        values = [e.variance for e in curve]
        variances.plot(list(estimate.by_time), values, marker="o", markersize=4)
    means.set(xlabel="T", ylabel="estimate ± 2 errors")
    positive = any(np.max(line.get_ydata()) > 0 for line in variances.lines)
    variances.set(xlabel="T", ylabel="variance of one path", yscale="log" if positive else "linear")
    means.legend()


def _draw_ladder(
    figure: "Figure", series: Mapping[float, EstimateFields], name: str, kept: float
) -> None:
    """The gradient against the window or the bump, with a line at the one that was `kept`."""
    curves = _curves(series)
    curves = curves[1:] or curves
    for axes, curve in zip(figure.subplots(1, len(curves), squeeze=False)[0], curves):
        _error_bars(axes, series, curve)
        axes.axvline(kept, color="grey", linestyle=":", label=f"{name} kept")
        axes.set(xscale="log", xlabel=name, ylabel=f"{curve[0].label} ± 2 errors")
        ticks = list(series)[:: 1 + len(series) * len(curves) // 13]
        axes.set_xticks(ticks, [f"{tick:.2g}" for tick in ticks])
        axes.minorticks_off()
        axes.legend()


def _draw_sigmas(figure: "Figure", estimate: EstimateFields) -> None:
    curves, power = _curves(estimate.by_sigma), estimate.settings["power"]
    sigmas = np.array(list(estimate.by_sigma))
    dense = np.linspace(0, sigmas.max(), 100)
    panels = figure.subplots(1, len(curves), squeeze=False)[0]
    for axes, curve, limit in zip(panels, curves, estimate._entries(1)):
        _error_bars(axes, sigmas, curve, linestyle="none", label="levels")
        _error_bars(axes, [0], [limit], marker="s", linestyle="none", label="extrapolated")
        if len(curve) > 1 and np.isfinite(limit.mean):
            means = [e.mean for e in curve]
            fit = np.polynomial.Polynomial.fit(sigmas**power, means, len(curve) - 1)
            axes.plot(dense, fit(dense**power), color="grey", linestyle=":")
        axes.set(xlabel="σ", ylabel=f"{limit.label} ± 2 errors")
    panels[0].legend()
    figure.suptitle("The bars leave out the bias of the extrapolation", fontsize="medium")


def _draw_levels(figure: "Figure", estimate: EstimateFields) -> None:
    levels, leading = estimate.levels, estimate.settings["leading"]
    numbers = np.arange(len(levels))
    means = np.array([abs(level.mean) for level in levels])
    errors = np.array([(level.variance / level.paths) ** 0.5 for level in levels])
    panels = figure.subplots(2, 2).flatten()
    panels[0].plot(numbers, [level.variance for level in levels], marker="o")
    panels[1].plot(numbers, means, marker="o", label="|mean|")
    panels[1].plot(numbers, errors, color="grey", linestyle=":", label="its standard error")
    panels[1].legend()
    panels[2].plot(numbers, [level.paths for level in levels], marker="o")
    panels[3].plot(numbers, [level.paths * level.cost for level in levels], marker="o")
    for axes, label in zip(panels, ("variance", "|mean|", "paths", "path-steps")):
        positive = all(np.max(line.get_ydata()) > 0 for line in axes.lines)
        scale = "log" if positive else "linear"
        axes.set(xlabel="level", ylabel=label, yscale=scale, xticks=numbers)
    figure.suptitle(f"{leading}, level 0 at step {levels[0].step:.3g}", fontsize="medium")


def _draw_entries(figure: "Figure", estimate: EstimateFields) -> None:
    entries = list(estimate._entries(8))[:24]
    entries = [e for e in entries if not e.label.startswith("value")] or entries
    axes = figure.subplots()
    _error_bars(axes, range(len(entries)), entries, linestyle="none")
    axes.set_xticks(range(len(entries)), [e.label for e in entries], rotation=45, ha="right")
    axes.set(ylabel="estimate ± 2 errors")
