"""The command line's pictures. Sizes are in inches."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import output
from ..space.function import Function

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Filling = Callable[["Figure"], object]  # draws on an empty figure
Panel = Callable[["Axes"], object]  # draws on empty axes

MOST_PANELS = 12


def require_format(path: str) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"{path}: a picture needs an extension such as .png, .pdf or .svg")


def draw(path: str | None, title: str, fill: Filling) -> None:
    """Writes a picture, if there is a path for it."""
    if not path:
        return
    # pyplot would look for a screen.
    from matplotlib.figure import Figure

    figure = Figure(layout="compressed")
    fill(figure)
    figure.suptitle(title)
    with output.replacing(path) as draft:
        figure.savefig(draft, dpi=150, bbox_inches="tight")


def side_by_side(*panels: Panel) -> Filling:
    def fill(figure: "Figure") -> None:
        figure.set_size_inches(2 + 4.4 * len(panels), 4.8)
        for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(ax)

    return fill


def gallery(
    functions: Sequence[Function], titles: Sequence[str], *, one_scale: bool = False, further: Sequence[Panel] = ()
) -> Filling:
    """A panel for each function, or for some that are evenly spread from the first to the last, and then `further`."""

    def fill(figure: "Figure") -> None:
        chosen = np.linspace(0, len(functions) - 1, min(len(functions), MOST_PANELS)).round().astype(int)
        count = len(chosen) + len(further)
        columns = min(count, 3 if count in (5, 6, 9) else 4)
        rows = math.ceil(count / columns)
        figure.set_size_inches(0.6 + 3.8 * columns, 0.6 + 3 * rows)
        style: dict[str, Any] = {}
        if one_scale:
            values = np.array([functions[k].values for k in chosen])
            style = {"vmin": values.min(), "vmax": values.max(), "colorbar": False}
        for place, k in enumerate(chosen, 1):
            ax = functions[k].plot(figure.add_subplot(rows, columns, place), **style)
            ax.set_title(", ".join(filter(None, [titles[k], ax.get_title()])))
        for place, panel in enumerate(further, len(chosen) + 1):
            panel(figure.add_subplot(rows, columns, place))
        if one_scale and ax.collections:
            figure.colorbar(ax.collections[0], ax=figure.axes, label="u", aspect=20 * rows)

    return fill
