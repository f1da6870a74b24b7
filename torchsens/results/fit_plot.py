"""A fit as a figure."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsens.problem.term import Section
from torchsens.results.curves import PANEL, draw_curve
from torchsens.results.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS, _NAMED = 3, 10  # of panels; and the most entries that get a label


def draw(
    sections: list[Section],
    curves: dict[str, Tensor],
    labels: list[str],
    path: Tensor,
    covariance: Tensor,
) -> "Figure":
    count = len(sections) + 2
    columns = 2 if count == 4 else _COLUMNS
    rows = math.ceil(count / columns)
    short = [label.rpartition(".")[2] for label in labels]
    labels = short if len(set(short)) == len(short) else labels
    with new_figure(columns * 1.15 * PANEL[0], rows * 1.1 * PANEL[1]) as figure:
        panels = [figure.add_subplot(rows, columns, 1 + n) for n in range(count)]
        _statistics(panels, sections, curves)
        _paths(panels[-2], labels, path)
        _correlations(panels[-1], labels, covariance)
    return figure


def _statistics(panels: list[Any], sections: list[Section], curves: dict[str, Tensor]) -> None:
    sizes = [own.size for own in sections]
    for number, (own, axes) in enumerate(zip(sections, panels)):
        for (name, curve), colour in zip(curves.items(), ("black", "C1")):
            mean, error = (part.split(sizes)[number].view(own.shape) for part in curve)
            draw_curve(axes, own, mean, error, color=colour, label=name)
        if own.axis == "frequency" and (mean > 0).all():
            axes.set_yscale("log")
        axes.set_ylabel(f"{own.name or 'value'} ± 2 errors")
        axes.grid(alpha=0.3)
    named = dict(zip(*panels[0].get_legend_handles_labels()[::-1]))
    panels[0].legend(named.values(), named.keys(), fontsize="small")


def _paths(axes: Any, labels: list[str], path: Tensor) -> None:
    shares = (path - path[-1]) / path.abs().amax(0).clamp(min=1e-300)
    lines = axes.plot(shares.numpy(), marker=".")
    axes.set(xlabel="step", ylabel="gap from the fit / size")
    axes.grid(alpha=0.3)
    if len(labels) <= _NAMED:
        axes.legend(lines, labels, fontsize="x-small")  # a line's own label may not begin with _


def _correlations(axes: Any, labels: list[str], covariance: Tensor) -> None:
    deviations = covariance.diagonal().sqrt()
    if not deviations.isfinite().any():
        axes.text(0.5, 0.5, "no errors, so no correlations", ha="center", va="center")
        axes.set_axis_off()
        return
    matrix = covariance / torch.outer(deviations, deviations)
    image = axes.imshow(matrix.numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    axes.figure.colorbar(image, label="correlation")
    if len(labels) <= _NAMED:
        axes.set_xticks(range(len(labels)), labels, rotation=45, ha="right")
        axes.set_yticks(range(len(labels)), labels)
