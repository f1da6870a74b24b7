"""A statistic against a parameter, with its tangents."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchsens.model.wrt import split_entry
from torchsens.results.fields import EstimateFields
from torchsens.results.plots.curves import PANEL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 3
_TANGENT = 0.4  # its reach to each side, as a share of the usual gap between values


def draw_response(figure: "Figure", curve: EstimateFields) -> None:
    """A panel for each of the first few entries. Points that did not converge are hollow."""
    swept, points = curve.settings["over"], list(curve.by_value.values())
    values, converged = np.array(list(curve.by_value)), np.array([p.converged for p in points])
    means, errors = (_by_entry(curve, numbers) for numbers in (curve.value, curve.value_stderr))
    labels = [entry.label for entry in points[0]._entries(_MOST_PANELS)][: len(means)]
    figure.set_size_inches(max(1.5, len(means)) * PANEL[0], 1.3 * PANEL[1])
    panels = figure.subplots(1, len(means), squeeze=False)[0]
    for axes, label, mean, error in zip(panels, labels, means, np.nan_to_num(errors, posinf=0)):
        for shown, face in ((converged, "C0"), (~converged, "white")):
            bars = values[shown], mean[shown], 2 * error[shown]
            axes.errorbar(*bars, fmt="o", color="C0", markerfacecolor=face, markersize=4)
        axes.set(xlabel=swept, ylabel=f"{label} ± 2 errors")
    name, index = split_entry(swept)
    if name not in curve.grad or len(values) < 2:
        return
    slopes = curve.grad[name].reshape(len(values), -1, *curve.grad[name].shape[curve.value.ndim :])
    for place in index:
        slopes = slopes.select(2, place)
    slopes = slopes.reshape(*slopes.shape[:2], -1).sum(-1)  # all these entries take the value
    reach = _TANGENT * np.median(np.diff(np.sort(values))) * np.array([[-1], [1]])
    for axes, mean, slope in zip(panels, means, _by_entry(curve, slopes)):
        axes.plot(values + reach, mean + reach * slope, color="C1")


def _by_entry(curve: EstimateFields, numbers: Tensor) -> np.ndarray:
    """(entries, values), of the first few entries."""
    return numbers.cpu().reshape(len(curve.by_value), -1).T[:_MOST_PANELS].numpy()
