"""Pictures of meshes, and of piecewise linear functions on them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._support.figures import axes
from .cells.topology import Faces
from .sections import section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Style = dict[str, Any]  # Matplotlib's keywords, which take the place of our defaults

_TOWARD = np.array([0.5, -0.75, 0.433])  # the direction to the viewer of a 3D mesh
_SCREEN = np.array([[0.832, -0.24], [0.555, 0.36], [0, 0.901]])  # the directions right and up
_LIGHT = np.array([0.2, -0.5, 0.84])
_CUT_COLOUR = [1.0, 0.75, 0.45]
_SURFACE_COLOUR = [0.6, 0.8, 1.0]

_CURVE_MARGIN = 0.05  # of the range of values
_LEVELS = 41
_SIGNED = 0.05  # of the larger extreme: a smaller one of the other sign is taken for an overshoot
_PLATEAU = 1e-9  # of the peak: values so close to it count as equal


class Graph(NamedTuple):
    """A piecewise linear function, with the facets to outline."""

    points: np.ndarray
    cells: np.ndarray
    values: np.ndarray
    boundary: np.ndarray  # the vertices of the mesh's boundary facets
    domain: np.ndarray | None = None  # those of the part of the mesh where an equation holds


def draw_mesh(points: np.ndarray, facets: Faces, cells: np.ndarray, ax: "Axes | None", style: Style) -> "Axes":
    ax = _prepare(points, ax)
    boundary = facets.boundary()
    if points.shape[1] == 3:
        _draw_cut_away(ax, points, facets, cells, style)
    elif points.shape[1] == 2:
        _draw_segments(ax, points[facets.vertices], {"color": "C0", "linewidth": 0.4}, style)
        _draw_segments(ax, points[boundary], {"color": "black", "linewidth": 1.2}, {})
    else:
        line = np.pad(points, [(0, 0), (0, 1)])
        _draw_segments(ax, line[cells], {"color": "C0", "linewidth": 1.0}, style)
        ax.plot(*line[facets.vertices[:, 0]].T, "|", color=ax.lines[-1].get_color())
        ax.plot(*line[boundary[:, 0]].T, "o", color="black")
        ax.set_yticks([])
    return ax


def draw_function(graph: Graph, ax: "Axes | None", style: Style, *, colorbar: bool) -> "Axes":
    """A curve in 1D, filled contours in 2D, and in 3D those of a plane through the peak."""
    ax = _prepare(graph.points, ax)
    dim = graph.points.shape[1]
    if dim == 1:
        _draw_curve(ax, graph, style)
        return ax
    outlines = [graph.boundary] if graph.domain is None else [graph.boundary, graph.domain]
    if dim == 3:
        level = _peak_height(graph)
        ax.set_title(f"z = {level:.3g}")
        segments = [section(graph.points, facets, level)[..., :2] for facets in outlines]
        corners = section(np.column_stack([graph.points, graph.values]), graph.cells, level).reshape(-1, 4)
        triangles = np.arange(len(corners)).reshape(-1, 3)
        _draw_contours(ax, corners[:, :2], triangles, corners[:, 3], style, colorbar=colorbar)
    else:
        segments = [graph.points[facets] for facets in outlines]
        _draw_contours(ax, graph.points, graph.cells, graph.values, style, colorbar=colorbar)
    if graph.domain is not None:
        # A white band keeps the domain's outline visible on any colour.
        _draw_segments(ax, segments[-1], {"color": "white", "linewidth": 2.6}, {})
    _draw_segments(ax, np.concatenate(segments), {"color": "black", "linewidth": 0.8}, {})
    return ax


def _prepare(points: np.ndarray, ax: "Axes | None") -> "Axes":
    ax = axes(ax)
    if ax.name == "3d":
        raise ValueError("pictures are drawn on ordinary axes, for 3D meshes too; leave out projection='3d'")
    ax.set_xlabel("x")
    ax.locator_params(axis="x", nbins=5)
    if points.shape[1] > 1:
        ax.set(ylabel="y", aspect="equal")
        ax.locator_params(axis="y", nbins=5)
    return ax


def _draw_segments(ax: "Axes", ends: np.ndarray, defaults: Style, style: Style) -> None:
    """Draws one line that is broken by NaN, which is far faster than an artist for each segment."""
    broken = np.concatenate([ends, np.full_like(ends[:, :1], np.nan)], axis=1).reshape(-1, 2)
    _draw_line(ax, broken, defaults, style)


def _draw_line(ax: "Axes", points: np.ndarray, defaults: Style, style: Style) -> None:
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    properties: Style = {"solid_capstyle": "round", **defaults, **normalize_kwargs(style, Line2D)}
    ax.plot(points[:, 0], points[:, 1], **properties)


def _draw_cut_away(ax: "Axes", points: np.ndarray, facets: Faces, cells: np.ndarray, style: Style) -> None:
    """Draws the surface that is left without the cells of the nearest octant, projected, and painted from the back."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.collections import PolyCollection

    centres = points[cells].mean(axis=1)
    middle = (centres.min(axis=0) + centres.max(axis=0)) / 2
    kept = ((centres - middle) * _TOWARD <= 0).any(axis=1)
    exposed = np.bincount(facets.of_cell[kept].ravel(), minlength=len(facets.sharing)) == 1
    corners = points[facets.vertices[exposed]]
    is_cut = facets.sharing[exposed] == 2

    sides = (corners[:, 1:] - corners[:, :1]) / np.ptp(corners)
    normals = np.cross(sides[:, 0], sides[:, 1])
    brightness = 0.55 + 0.45 * np.abs(normals @ _LIGHT) / np.linalg.norm(normals, axis=1)
    colours = brightness[:, None] * np.where(is_cut[:, None], _CUT_COLOUR, _SURFACE_COLOUR)
    order = (corners @ _TOWARD).mean(axis=1).argsort()

    style = normalize_kwargs(style, PolyCollection)
    defaults = {
        "facecolor": colours[order],
        "edgecolor": style.pop("color", "black"),
        "linewidth": min(0.4, 20 / len(corners) ** 0.5),
    }
    ax.add_collection(PolyCollection(list(corners[order] @ _SCREEN), **defaults | style))
    ax.autoscale_view()
    ax.set_axis_off()


def _draw_curve(ax: "Axes", graph: Graph, style: Style) -> None:
    """`vmin` and `vmax` bound the vertical axis, as they bound the colours in 2D."""
    style = dict(style)
    low = style.pop("vmin", None)
    high = style.pop("vmax", None)
    # A curve has no use for a colour map, but one call may serve meshes of any dimension.
    style.pop("cmap", None)
    _draw_line(ax, _curve(graph), {"linewidth": 1.5}, style)
    ax.set_ylabel("u")
    if graph.domain is not None:
        for x in graph.points[graph.domain].ravel():
            ax.axvline(x, color="black", linestyle="--", linewidth=0.8)
    if low != high:
        margin = _CURVE_MARGIN * np.ptp(graph.values if low is None or high is None else [low, high])
        ax.set_ylim(None if low is None else low - margin, None if high is None else high + margin)


def _curve(graph: Graph) -> np.ndarray:
    """The points (x, u) from left to right, with NaN between separate intervals."""
    x = graph.points[:, 0]
    cells = np.take_along_axis(graph.cells, x[graph.cells].argsort(axis=1), axis=1)
    cells = cells[x[cells[:, 0]].argsort()]
    gaps = 1 + np.flatnonzero(cells[1:, 0] != cells[:-1, 1])
    pieces = []
    for run in np.split(cells, gaps):
        vertices = np.append(run[:, 0], run[-1, 1])
        pieces += [np.column_stack([x[vertices], graph.values[vertices]]), np.full((1, 2), np.nan)]
    return np.concatenate(pieces[:-1])


def _peak_height(graph: Graph) -> float:
    """The height z of a vertex at which |u| is largest. Of a plateau, it is the one in the middle."""
    vertices = np.unique(graph.cells)
    sizes = np.abs(graph.values[vertices])
    heights = np.sort(graph.points[vertices[sizes >= (1 - _PLATEAU) * sizes.max()], 2])
    level = heights[len(heights) // 2]
    # A plane through the lowest point would cut no cell.
    lowest = graph.points[vertices, 2].min()
    return max(level, lowest + _PLATEAU * (graph.points[vertices, 2].max() - lowest))


def _draw_contours(
    ax: "Axes", points: np.ndarray, triangles: np.ndarray, values: np.ndarray, style: Style, *, colorbar: bool
) -> None:
    from matplotlib.ticker import MaxNLocator
    from matplotlib.tri import Triangulation

    # Contours interpolate u, where Gouraud shading would interpolate its colours.
    triangulation = Triangulation(points[:, 0], points[:, 1], triangles)
    contours = ax.tricontourf(triangulation, values, **_colour_scale(values, style))
    if colorbar:
        ticks = None if "norm" in style else MaxNLocator("auto")
        bar = ax.figure.colorbar(contours, ax=ax, label="u", ticks=ticks)
        if contours.extend != "neither":
            # A tick beyond the last level would be drawn at that level, beside the arrow.
            bar.set_ticks([tick for tick in bar.get_ticks() if min(contours.levels) <= tick <= max(contours.levels)])


def _colour_scale(values: np.ndarray, style: Style) -> Style:
    """The keywords of the contours. A function of both signs gets a diverging map that is white at zero."""
    from matplotlib.colors import CenteredNorm
    from matplotlib.ticker import MaxNLocator

    if "norm" in style or "colors" in style:
        return style
    style = {name: value for name, value in style.items() if value is not None}
    low = style.pop("vmin", values.min())
    high = style.pop("vmax", values.max())
    levels = np.array(MaxNLocator(_LEVELS).tick_values(low, high))
    # A plateau at the top level would stay white.
    levels[-1] += _PLATEAU * np.ptp(levels)
    below = "levels" not in style and bool(values.min() < levels[0])
    above = "levels" not in style and bool(values.max() > levels[-1])
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    defaults: Style = {"levels": levels, "extend": extend}
    if min(-low, high) > _SIGNED * max(-low, high):
        defaults |= {"cmap": "RdBu_r", "norm": CenteredNorm(halfrange=max(-low, high))}
    return defaults | style
