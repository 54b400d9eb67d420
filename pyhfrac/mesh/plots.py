"""Pictures of meshes, and of piecewise linear functions on them."""

from typing import TYPE_CHECKING

import numpy as np

from .._figures import axes
from .topology import Faces

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _prepare(points: np.ndarray, ax: "Axes | None") -> "Axes":
    if points.shape[1] > 2:
        raise ValueError("only 1D and 2D meshes can be drawn")
    ax = axes(ax)
    ax.set_xlabel("x")
    if points.shape[1] == 2:
        ax.set(ylabel="y", aspect="equal")
        ax.locator_params(nbins=5)
    return ax


def _segments(ax: "Axes", ends: np.ndarray, color: str, width: float) -> None:
    """One line, broken by NaN: far faster than one artist a segment."""
    broken = np.concatenate([ends, np.full_like(ends[:, :1], np.nan)], axis=1).reshape(-1, 2)
    ax.plot(broken[:, 0], broken[:, 1], color=color, linewidth=width, solid_capstyle="round")


def draw_mesh(points: np.ndarray, facets: Faces, cells: np.ndarray, ax: "Axes | None") -> "Axes":
    ax = _prepare(points, ax)
    boundary = facets.vertices[facets.sharing == 1]
    if points.shape[1] == 2:
        _segments(ax, points[facets.vertices], "C0", 0.4)
        _segments(ax, points[boundary], "black", 1.2)
        return ax
    line = np.pad(points, [(0, 0), (0, 1)])
    _segments(ax, line[cells], "C0", 1.0)
    ax.plot(*line[facets.vertices[:, 0]].T, "|", color="C0")
    ax.plot(*line[boundary[:, 0]].T, "o", color="black")
    ax.set_yticks([])
    return ax


def draw_function(points: np.ndarray, facets: Faces, cells: np.ndarray, u: np.ndarray, ax: "Axes | None") -> "Axes":
    ax = _prepare(points, ax)
    if points.shape[1] == 1:
        _segments(ax, np.column_stack([points, u])[cells], "C0", 1.5)
        ax.set_ylabel("u")
        return ax
    from matplotlib.tri import Triangulation

    # Contours interpolate u, where Gouraud shading would interpolate its colours.
    colours = ax.tricontourf(Triangulation(points[:, 0], points[:, 1], cells), u, levels=40)
    _segments(ax, points[facets.vertices[facets.sharing == 1]], "black", 0.8)
    ax.figure.colorbar(colours, ax=ax, label="u")
    return ax
