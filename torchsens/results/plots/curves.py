"""Statistics against lag, frequency or bin, with their slopes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchsens.model.observables.term import Section
from torchsens.results.fields import EstimateFields
from torchsens.results.sections import section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PARAMETERS, _MOST_CURVES = 4, 8  # in a figure, and in a panel
PANEL = 3.3, 2.7  # inches


def draw_sections(figure: "Figure", estimate: EstimateFields) -> None:
    """A row for each statistic: its value, and its slope by each parameter."""
    names = list(estimate.grad)[:_MOST_PARAMETERS]
    shape = len(estimate.sections), 1 + len(names)
    figure.set_size_inches(max(1.5, shape[1]) * PANEL[0], max(1.3, shape[0]) * PANEL[1])
    for statistic, panels in zip(estimate.sections, figure.subplots(*shape, squeeze=False)):
        part = section(estimate, statistic.name) if statistic.name else estimate
        draw_curve(panels[0], statistic, part.value, part.value_stderr)
        panels[0].set_ylabel(f"{statistic.name or 'value'} ± 2 errors")
        if statistic.axis == "frequency" and (part.value > 0).all():
            panels[0].set_yscale("log")
        for name, axes in zip(names, panels[1:]):
            draw_curve(axes, statistic, part.grad[name], part.grad_stderr[name])
            axes.set_ylabel(f"d/d {name}")


def draw_curve(axes: Any, statistic: Section, mean: Tensor, error: Tensor, **style: Any) -> None:
    """A curve with a band of two errors. A statistic with no axis is drawn entry by entry."""
    points = len(statistic.ticks) or statistic.size
    means, errors = (
        t.detach().cpu().reshape(points, -1).T[:_MOST_CURVES].numpy() for t in (mean, error)
    )
    shape = mean.shape[1:] if statistic.axis else mean.shape[len(statistic.shape) :]
    for index, middle, half in zip(np.ndindex(*shape), means, np.nan_to_num(2 * errors, posinf=0)):
        options = {"label": str(list(index)) if len(means) > 1 else None} | style
        if statistic.axis:
            ticks = np.array(statistic.ticks)
            (line,) = axes.plot(ticks, middle, marker=".", markersize=4, **options)
            axes.fill_between(
                ticks, middle - half, middle + half, color=line.get_color(), alpha=0.25
            )
        else:
            axes.errorbar(range(points), middle, half, fmt="o", markersize=4, capsize=3, **options)
            axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set_xlabel(statistic.axis or "entry")
    if len(means) > 1 and not style:
        axes.legend(fontsize="x-small")
