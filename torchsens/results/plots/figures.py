"""What every figure has in common."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from torchsens.process.interrupts import uninterrupted_imports

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@contextmanager
def new_figure(width: float, height: float) -> Iterator["Figure"]:
    """A figure of this size in inches. Its labels are plain text, as they hold the user's names."""
    with uninterrupted_imports():
        from matplotlib.figure import Figure  # slow to import, and most runs draw nothing
        from matplotlib.text import Text

        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
    # Automatic tick labels are still blank here, so they keep their mathematical typesetting.
    for text in figure.findobj(Text):
        if text.get_text():
            text.set(parse_math=False, usetex=False)
