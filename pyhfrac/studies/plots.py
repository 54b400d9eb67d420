"""The pictures of the studies. These functions draw numbers, and measure nothing."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._support.figures import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Curve(NamedTuple):
    """One curve. Without `x`, it is a level line at its first value."""

    label: str
    style: str  # a format string of Matplotlib
    x: Sequence[float] | None
    y: Sequence[float]


def draw_errors(lines: Iterable[Curve], ax: "Axes | None") -> "Axes":
    """Draws the errors of a rank study on a logarithmic axis, where one of zero is left out."""
    ax = axes(ax)
    for label, style, x, y in lines:
        ax.semilogy(np.array(x), [error or np.nan for error in y], style, fillstyle="none", label=label)
    ax.set_ylabel(r"$\|A^{-1} - B\|_2$")
    ax.grid(alpha=0.3)
    return ax


def draw_reference(ax: "Axes", ranks: Iterable[int]) -> None:
    """Adds the paper's exp(−10 r^(1/3)) to a plot over r^(1/3), and labels the plot."""
    roots = np.cbrt(sorted(ranks))
    ax.semilogy(roots, np.exp(-10 * roots), "k:", label=r"$\exp(-10\,r^{1/3})$")
    label_ranks(ax, 3)


def label_ranks(ax: "Axes", root: int) -> None:
    ax.set_xlabel(f"$r^{{1/{root}}}$, for block rank $r$")
    ax.legend()


def draw_costs(ax: "Axes", lines: Iterable[Curve], xlabel: str, ylabel: str, sizes: Sequence[int] = ()) -> None:
    """Draws one panel of the comparison of formats, on logarithmic axes. `sizes` are ticks for the horizontal one."""
    from matplotlib.ticker import LogLocator

    for label, style, x, y in lines:
        if x is None:
            ax.axhline(y[0], color=style[:2], linestyle=style[3:], label=label)
        else:
            ax.plot(x, y, style, label=label)
    ax.set(xlabel=xlabel, ylabel=ylabel, xscale="log", yscale="log")
    ax.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))
    ax.yaxis.set(major_formatter="{x:g}", minor_formatter="{x:g}")
    if sizes:
        ax.set_xticks(sizes, [f"{size:,}" for size in sizes])
    else:
        ax.xaxis.set_major_locator(LogLocator(numticks=5))
    ax.set_xticks([], minor=True)
    ax.grid(alpha=0.3)
