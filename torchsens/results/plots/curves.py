"""Statistics against lag, frequency or bin, with their slopes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchsens.model.observables.term import Section
from torchsens.results.fields import EstimateFields
from torchsens.results.sections import section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS, _LINES = 4, 8  # the most parameters that are drawn, and the most curves in a panel
PANEL = 3.3, 2.7  # inches


def draw_sections(figure: "Figure", estimate: EstimateFields) -> None:
    """A row for each statistic: its value, and its slope by each parameter."""
    names = list(estimate.grad)[:_PANELS]
    shape = len(estimate.sections), 1 + len(names)
    figure.set_size_inches(max(1.5, shape[1]) * PANEL[0], max(1.3, shape[0]) * PANEL[1])
    for own, panels in zip(estimate.sections, figure.subplots(*shape, squeeze=False)):
        part = section(estimate, own.name) if own.name else estimate
        draw_curve(panels[0], own, part.value, part.value_stderr)
        panels[0].set_ylabel(f"{own.name or 'value'} ± 2 errors")
        if own.axis == "frequency" and (part.value > 0).all():
            panels[0].set_yscale("log")
        for name, axes in zip(names, panels[1:]):
            draw_curve(axes, own, part.grad[name], part.grad_stderr[name])
            axes.set_ylabel(f"d/d {name}")


def draw_curve(axes: Any, own: Section, mean: Tensor, error: Tensor, **style: Any) -> None:
    """With a band of two errors. A statistic with no axis of its own is drawn entry by entry."""
    points = len(own.ticks) or own.size
    means, errors = (t.detach().cpu().reshape(points, -1).T[:_LINES].numpy() for t in (mean, error))
    shape = mean.shape[1:] if own.axis else mean.shape[len(own.shape) :]
    for index, middle, half in zip(np.ndindex(*shape), means, np.nan_to_num(2 * errors, posinf=0)):
        options = {"label": str(list(index)) if len(means) > 1 else None} | style
        if own.axis:
            ticks = np.array(own.ticks)
            (line,) = axes.plot(ticks, middle, marker=".", markersize=4, **options)
            axes.fill_between(
                ticks, middle - half, middle + half, color=line.get_color(), alpha=0.25
            )
        else:
            axes.errorbar(range(points), middle, half, fmt="o", markersize=4, capsize=3, **options)
            axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    axes.set_xlabel(own.axis or "entry")
    if len(means) > 1 and not style:
        axes.legend(fontsize="x-small")
