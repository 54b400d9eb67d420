"""A polygon with holes, meshed by Gmsh. The outline is checked first, so that an error can name the faulty side."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from ..cells import boxes
from ..io.formats import geo
from ..mesh import Mesh, require_room_for_cells
from . import spacing
from .shapes import warn_of_count_as_size

_STEPS = 40  # across the polygon, unless h is given
_GROWTH = 3  # times h: the distance over which cells grow from short sides to their full size
_CELLS_PER_AREA = 2.3  # equilateral triangles of side 1 in a unit of area
_REPEATED = 1e-13  # of the width, as between the ends of a circle from 0 to 2π
_IN_LINE = 1e-15  # a cross product so small is rounding
_TOUCHING = 1e-7  # of the width
_DETOUR = 1e4  # A vertex that close to a side touches it only if the way there along the outline is so much longer.


def polygon(vertices: ArrayLike, holes: Iterable[ArrayLike] = (), h: float | None = None, grading: float = 1) -> Mesh:
    """Mesh a polygon with holes, by Gmsh.

    Parameters
    ----------
    vertices : (n, 2) array_like
        The corners of the outline, in either orientation. They become the mesh's first points.
    holes : sequence of array_like, optional
        The corners of each hole.
    h : float, optional
        About the length of an edge. The default is a fortieth of the width.
    grading : float, optional
        An exponent above 1 refines toward the outline and the holes, in both directions.

    Returns
    -------
    Mesh

    Raises
    ------
    ValueError
        If sides cross or touch, or if a hole lies outside the polygon or within another hole.
    ImportError
        If Gmsh is not installed.

    Examples
    --------
    >>> round(hf.meshes.polygon([(0, 0), (2, 0), (0, 1)], h=0.2).measure, 12)
    1.0
    """
    lines = {"vertices": vertices} | {f"holes[{k}]": hole for k, hole in enumerate(holes)}
    names = list(lines)
    loops = [_loop(name, line) for name, line in lines.items()]
    origin = loops[0].min(axis=0)
    width = float(np.ptp(loops[0], axis=0).max())
    h = width / _STEPS if h is None else checks.number("h", h)
    warn_of_count_as_size(h, width)
    grading = spacing.exponent(grading, 2 * h / width)
    scaled = [(loop - origin) / width for loop in loops]
    _require_apart(scaled, names)
    _require_nested(scaled, names)
    area = _area(scaled[0]) - sum(map(_area, scaled[1:]))
    require_room_for_cells(
        _CELLS_PER_AREA * area * (width / h) * (width / h), 2, f"use a larger mesh size than h = {h:g}"
    )

    with tempfile.TemporaryDirectory(prefix="pyhfrac-") as folder:
        script = Path(folder, "polygon.geo")
        script.write_text(_script(scaled, h / width))
        contents = geo.read(script)
    points = origin + width * contents.points[:, :2]
    corners = np.vstack(loops)
    # The corners must not carry the rounding of the scale.
    points[: len(corners)] = corners
    cells = np.vstack([nodes for shape, nodes in contents.blocks if shape == "triangle"])
    return spacing.refined(Mesh(points, cells), h, grading)


def _loop(name: str, line: ArrayLike) -> np.ndarray:
    """The corners of a closed line, without repeats, such as the first vertex again at the end."""
    points = checks.real_array(name, line)
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError(f"{name} must have shape (n, 2), not {points.shape}")
    sides = np.abs(np.roll(points, -1, axis=0) - points).max(axis=1)
    points = points[sides > _REPEATED * np.abs(points - points[:1]).max(initial=0)]
    if len(points) < 3:
        raise ValueError(f"{name} must have at least 3 different points")
    return points


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _area(loop: np.ndarray) -> float:
    return abs(float(_cross(loop, np.roll(loop, -1, axis=0)).sum())) / 2


def _require_apart(loops: list[np.ndarray], names: list[str]) -> None:
    """Checks that no two sides cross, and that no vertex touches a side other than its own two."""
    points = np.vstack(loops)
    sizes = [len(loop) for loop in loops]
    owner = np.repeat(np.arange(len(loops)), sizes)
    first = np.cumsum([0, *sizes])
    following = np.arange(1, len(points) + 1)
    following[first[1:] - 1] = first[:-1]
    sides = points[following] - points
    lengths = np.hypot(*sides.T)
    starts = np.cumsum(lengths) - lengths
    perimeters = np.bincount(owner, lengths)
    bounds = boxes.around(points, np.column_stack([range(len(points)), following]))

    def straddles(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Whether the ends of side j lie on different sides of the line of side i."""
        left = _cross(sides[i], points[j] - points[i])
        right = _cross(sides[i], points[following[j]] - points[i])
        return (left * right < 0) & (np.minimum(abs(left), abs(right)) > _IN_LINE)

    for i, j in boxes.meeting(boxes.Boxes(bounds.lower - _TOUCHING, bounds.upper + _TOUCHING), bounds):
        offsets = points[j] - points[i]
        along = np.clip((offsets * sides[i]).sum(axis=1) / np.maximum((sides[i] ** 2).sum(axis=1), 1e-300), 0, 1)
        gaps = np.hypot(*(offsets - along[:, None] * sides[i]).T)
        ways = np.abs(starts[i] + along * lengths[i] - starts[j])
        ways = np.where(owner[i] == owner[j], np.minimum(ways, perimeters[owner[i]] - ways), np.inf)
        touching = (gaps < np.minimum(_TOUCHING, ways / _DETOUR)) & (j != i) & (j != following[i])
        bad = touching | (straddles(i, j) & straddles(j, i))
        if bad.any():
            one, other = (f"side {k - first[owner[k]]} of {names[owner[k]]}" for k in sorted([i[bad][0], j[bad][0]]))
            raise ValueError(f"{one} crosses or touches {other}")


def _require_nested(loops: list[np.ndarray], names: list[str]) -> None:
    """Checks that each hole lies within the polygon alone. As no sides cross, one vertex of each hole tells."""
    x, y = np.array([loop[0] for loop in loops]).T[..., None]
    for k, loop in enumerate(loops):
        ax, ay = loop.T
        bx, by = np.roll(loop, -1, axis=0).T
        # A ray to the right from a point within the loop crosses it an odd number of times.
        crossings = ((ay > y) != (by > y)) & (((bx - ax) * (y - ay) > (by - ay) * (x - ax)) == (by > ay))
        inside = crossings.sum(axis=1) % 2 == 1
        for hole in range(1, len(loops)):
            if hole != k and inside[hole] != (k == 0):
                raise ValueError(f"{names[hole]} lies {f'within {names[k]}' if k else 'outside the polygon'}")


def _script(loops: list[np.ndarray], h: float) -> str:
    """The text of a .geo file for the polygon."""
    # By default Gmsh would merge the ends of a very short side.
    lines = [f"Mesh.MeshSizeMax = {h};", "Geometry.AutoCoherence = 0;", f"Geometry.Tolerance = {_REPEATED / 10};"]
    first = 1
    for number, loop in enumerate(loops, 1):
        tags = range(first, first + len(loop))
        lines += [f"Point({tag}) = {{{x!r}, {y!r}, 0, 1}};" for tag, (x, y) in zip(tags, loop.tolist(), strict=True)]
        lines += [f"Line({tag}) = {{{tag}, {tag + 1 if tag < tags[-1] else first}}};" for tag in tags]
        lines.append(f"Curve Loop({number}) = {{{first}:{tags[-1]}}};")
        first += len(loop)
    # By default Gmsh would fill the whole polygon with cells as small as its sides.
    lines += [f"Plane Surface(1) = {{1:{len(loops)}}};", "Mesh.MeshSizeExtendFromBoundary = 0;", "Field[1] = Extend;"]
    lines += ["Field[1].SurfacesList = {1};", f"Field[1].SizeMax = {h};"]
    # Gmsh 5 takes the growth as a ratio, and finds the sides itself.
    lines += ["If (GMSH_MAJOR_VERSION >= 5)", f"Field[1].Ratio = {1 + 1 / _GROWTH};", "Else"]
    lines += [f"Field[1].CurvesList = {{1:{first - 1}}};", f"Field[1].DistMax = {_GROWTH * h};", "EndIf"]
    return "\n".join([*lines, "Background Field = 1;", ""])
