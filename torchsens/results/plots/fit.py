"""A fit as a figure."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsens.model.observables.term import Section
from torchsens.results.plots.curves import PANEL, draw_curve
from torchsens.results.plots.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = 3  # of panels
_MOST_PAIRED, _MOST_LABELS = 4, 20  # entries that are drawn in pairs, and labels on an axis


def draw(
    sections: list[Section],
    statistics: list[str],
    curves: dict[str, Tensor],
    bands: dict[str, Tensor],
    labels: list[str],
    draws: Tensor | None,
    covariance: Tensor,
) -> "Figure":
    short = [label.rpartition(".")[2] for label in labels]
    labels = short if len(set(short)) == len(short) else labels
    painters: list[Callable[[Any], None]] = [partial(_draw_band, *item) for item in bands.items()]
    if bands:
        painters.append(partial(_draw_residuals, statistics, curves))
    else:
        painters += [partial(_draw_statistic, sections, curves, n) for n in range(len(sections))]
    if draws is not None and len(labels) > 1:
        pairs = itertools.combinations(range(min(_MOST_PAIRED, len(labels))), 2)
        painters += [partial(_draw_pair, labels, draws, pair) for pair in pairs]
    if draws is None or len(labels) > _MOST_PAIRED:
        painters.append(partial(_draw_correlations, labels, covariance))
    columns = 2 if len(painters) == 4 else min(_COLUMNS, len(painters))
    rows = math.ceil(len(painters) / columns)
    with new_figure(columns * 1.25 * PANEL[0], rows * 1.1 * PANEL[1]) as figure:
        for number, paint in enumerate(painters):
            paint(figure.add_subplot(rows, columns, 1 + number))
    return figure


def _draw_band(name: str, band: Tensor, axes: Any) -> None:
    times, values, low, high = band.numpy()
    axes.fill_between(times, low, high, color="C1", alpha=0.3, label="90% of the model's")
    axes.plot(times, values, ".", color="black", markersize=3, label="data")
    axes.set(xlabel="time", ylabel=name)
    axes.legend(fontsize="x-small")


def _draw_residuals(statistics: list[str], curves: dict[str, Tensor], axes: Any) -> None:
    (data, errors), (model, _) = curves["data"], curves["model"]
    residuals = (data - model) / errors
    worst = residuals.abs().argsort(descending=True)[:_MOST_LABELS].sort().values.tolist()
    axes.axvspan(-2, 2, color="C1", alpha=0.3)
    axes.plot(residuals[worst].numpy(), range(len(worst)), ".", color="black")
    axes.set_yticks(range(len(worst)), [statistics[place] for place in worst], fontsize="xx-small")
    axes.set_xlabel("(data − model) / error")


def _draw_statistic(
    sections: list[Section], curves: dict[str, Tensor], number: int, axes: Any
) -> None:
    section, sizes = sections[number], [each.size for each in sections]
    for (name, curve), colour in zip(curves.items(), ("black", "C1")):
        mean, error = (part.split(sizes)[number].view(section.shape) for part in curve)
        draw_curve(axes, section, mean, error, color=colour, label=name)
    if section.axis == "frequency" and (mean > 0).all():
        axes.set_yscale("log")
    axes.set_ylabel(f"{section.name or 'value'} ± 2 errors")
    axes.grid(alpha=0.3)
    if not number:
        named = dict(zip(*axes.get_legend_handles_labels()[::-1]))
        axes.legend(named.values(), named.keys(), fontsize="small")


def _draw_pair(labels: list[str], draws: Tensor, pair: tuple[int, int], axes: Any) -> None:
    axes.plot(*draws[:, pair].T.numpy(), ".", markersize=2, alpha=0.4)
    axes.set(xlabel=labels[pair[0]], ylabel=labels[pair[1]])


def _draw_correlations(labels: list[str], covariance: Tensor, axes: Any) -> None:
    deviations = covariance.diagonal().sqrt()
    if not deviations.isfinite().any():
        axes.text(0.5, 0.5, "no errors, so no correlations", ha="center", va="center")
        axes.set_axis_off()
        return
    matrix = covariance / torch.outer(deviations, deviations)
    image = axes.imshow(matrix.numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    axes.figure.colorbar(image, label="correlation")
    if len(labels) <= _MOST_LABELS / 2:
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
