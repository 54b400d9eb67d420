"""Meshes of simple domains, built without a mesher. A `grading` above 1 adds layers at the boundary."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise, permutations

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from ..curves import patches
from ..mesh import Mesh, conforming, require_room_for_cells, with_patches
from . import spacing

_ROUND_SCALE = 0.62  # gives the first shell of `ball` about the volume of the unit ball
_MOST_RING_RATIO = 2.5  # of the radii of two rings


def warn_of_count_as_size(h: float, width: float = 2) -> None:
    """Warns of an h that looks like a number of cells, which is what other libraries take, as in square(32)."""
    if checks.number("h", h) >= width and h == round(h) > 1:
        message = f"h = {h:g} is the length of an edge, and the domain is only {width:.3g} wide"
        checks.warn(f"{message}; for {h:g} cells across, use h = {width / h:.3g}")


def _steps(dim: int, length: float, h: float, grading: float, fewest: int) -> int:
    """The number of uniform cells along `length`, once it is known that the whole mesh will fit into memory."""
    h = checks.number("h", h)
    across = 2 * (1 + spacing.DEPTH * (spacing.exponent(grading, h) - 1)) / h
    require_room_for_cells(
        math.factorial(dim) * math.prod([across] * dim), dim, f"use a larger mesh size than h = {h:g}"
    )
    return max(fewest, math.ceil(length / h - spacing.WHOLE))


def _axis(dim: int, h: float, grading: float, pieces: int = 1) -> np.ndarray:
    """The lines of a grid on [−1, 1]. Each of its equal pieces is graded toward both ends."""
    n = pieces * _steps(dim, 2 / pieces, h, grading, fewest=2)
    if grading == 1:
        return 2 * np.arange(n + 1) / n - 1
    ends = np.linspace(-1, 1, pieces + 1)
    return np.unique([spacing.ticks(start, stop, h, grading) for start, stop in pairwise(ends)])


def _compact(points: np.ndarray, cells: np.ndarray) -> Mesh:
    """The mesh of these cells, without the points that they do not use."""
    used = np.zeros(len(points), bool)
    used[cells] = True
    return conforming(points[used], (np.cumsum(used) - 1)[cells])


def _grid(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The integer points of [0, n]², with each square cut along its rising diagonal."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    a = index[:-1, :-1]
    b = index[1:, :-1]
    c = index[1:, 1:]
    d = index[:-1, 1:]
    points = np.column_stack(np.divmod(index.ravel(), n + 1))
    return points, np.stack([a, b, c, a, c, d], axis=-1).reshape(-1, 3)


def interval(h: float, grading: float = 1) -> Mesh:
    """Mesh the interval (−1, 1).

    Parameters
    ----------
    h : float
        The largest length of a cell.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.interval(0.5)
    <Mesh 1D: 5 points, 4 cells, 3 unknowns>
    """
    warn_of_count_as_size(h)
    axis = _axis(1, h, grading)
    return conforming(axis, np.arange(len(axis) - 1)[:, None] + [0, 1])


def square(h: float, grading: float = 1) -> Mesh:
    """Mesh the square (−1, 1)² with right triangles.

    Parameters
    ----------
    h : float
        The largest length of a triangle's legs.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.square(0.5)
    <Mesh 2D: 25 points, 32 cells, 9 unknowns>
    """
    warn_of_count_as_size(h)
    axis = _axis(2, h, grading)
    lattice, cells = _grid(len(axis) - 1)
    return conforming(axis[lattice], cells)


def lshape(h: float, grading: float = 1) -> Mesh:
    """Mesh the square (−1, 1)² without its upper right quarter, with right triangles.

    Parameters
    ----------
    h : float
        The largest length of a triangle's legs.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.lshape(0.5)
    <Mesh 2D: 21 points, 24 cells, 5 unknowns>
    """
    warn_of_count_as_size(h)
    axis = _axis(2, h, grading, pieces=2)
    lattice, cells = _grid(len(axis) - 1)
    return _compact(axis[lattice], cells[~(lattice[cells] >= len(axis) // 2).all(axis=(1, 2))])


def disc(h: float, grading: float = 1) -> Mesh:
    """Mesh the unit disc.

    Ring k of a hexagonal lattice is bent into a circle of 6k points. The mesh knows its true boundary.

    Parameters
    ----------
    h : float
        The largest distance between two rings.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.disc(0.5)
    <Mesh 2D: 19 points, 24 cells, 7 unknowns>
    """
    warn_of_count_as_size(h)
    return _with_curve(_rings(h, grading), _on_sphere)


def _with_curve(mesh: Mesh, place: Callable[[np.ndarray], np.ndarray]) -> Mesh:
    """The mesh whose true boundary is where `place` puts the points of its facets."""
    return with_patches(mesh, patches.fitted(mesh.points[mesh.facets.boundary()], lambda points, _: place(points)))


def _on_sphere(points: np.ndarray) -> np.ndarray:
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _rings(h: float, grading: float) -> Mesh:
    """The straight cells of `disc`."""
    n = _steps(2, 1, h, grading, fewest=1)
    lattice, cells = _grid(2 * n)
    i, j = (lattice - n).T
    ring = np.abs([i, j, i - j]).max(axis=0)
    # The position along the ring, in steps from the x axis, on each side of the hexagon.
    sides = [(i == ring) & (j >= 0), j == ring, j - i == ring, i == -ring, j == -ring]
    position = np.select(sides, [j, 2 * ring - i, 2 * ring - i, 3 * ring - j, 5 * ring + i], 5 * ring + i)
    angle = np.pi / 3 * position / np.maximum(ring, 1)
    points = (ring / n)[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return spacing.wrapped(_compact(points, cells[ring[cells].max(axis=1) <= n]), h, grading)


def ellipse(h: float, axes: ArrayLike = (1.0, 0.5), grading: float = 1) -> Mesh:
    """Mesh the ellipse (x / a)² + (y / b)² < 1.

    It is a stretched `disc`, so that its sides are shortest where it bends most. The mesh knows its true boundary.

    Parameters
    ----------
    h : float
        The largest distance between two rings.
    axes : pair of float, optional
        The semi-axes a and b.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.ellipse(0.5, (1, 0.25))
    <Mesh 2D: 19 points, 24 cells, 7 unknowns>
    """
    semi = checks.real_array("axes", axes)
    if semi.shape != (2,) or semi.min() <= 0:
        raise ValueError(f"axes must be two positive numbers, not {axes!r}")
    warn_of_count_as_size(h, 2 * semi.max())
    rings = _rings(checks.number("h", h) / semi.max(), grading)
    return _with_curve(conforming(rings.points * semi, rings.cells), lambda x: _on_sphere(x / semi) * semi)


def annulus(h: float, inner: float = 0.5, grading: float = 1) -> Mesh:
    """Mesh the annulus between the radii `inner` and 1.

    All its rings have the same number of points. The mesh knows its true boundary.

    Parameters
    ----------
    h : float
        The largest distance between two rings, and about that between two points of the outer one.
    inner : float, optional
        The radius of the hole, strictly between 0 and 1.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.annulus(0.25)
    <Mesh 2D: 78 points, 104 cells, 26 unknowns>
    """
    warn_of_count_as_size(h)
    inner = checks.number("inner", inner, 0, 1)
    width = 1 - inner
    # With so many sides, none cuts off more than an eighth of the width.
    count = _steps(2, 2 * math.pi, h, grading, fewest=math.ceil(2 * math.pi / math.sqrt(width)))
    across = _axis(1, min(2 * h / width, 1), grading)
    even = inner + width * (across + 1) / 2
    # A small hole gets further rings, so that the cells around it stay round.
    close = inner * _MOST_RING_RATIO ** np.arange(1, math.log(1 / inner, _MOST_RING_RATIO))
    radii = np.union1d(even, close[close < even[1] / math.sqrt(_MOST_RING_RATIO)])
    angles = 2 * np.pi * np.arange(count) / count
    points = radii[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    index = np.arange(len(radii) * count).reshape(-1, count)
    turned = np.roll(index, -1, axis=1)
    cells = np.stack([index[:-1], index[1:], turned[1:], index[:-1], turned[1:], turned[:-1]], axis=-1)

    def on_circles(x: np.ndarray) -> np.ndarray:
        return np.where(np.linalg.norm(x, axis=1, keepdims=True) > inner + width / 4, 1, inner) * _on_sphere(x)

    return _with_curve(conforming(points.reshape(-1, 2), cells.reshape(-1, 3)), on_circles)


def _cubic_grid(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The integer points of [0, n]³, with each cube cut into Kuhn's six tetrahedra around its rising diagonal."""
    index = np.arange((n + 1) ** 3).reshape(n + 1, n + 1, n + 1)
    paths = np.cumsum([(0, *steps) for steps in permutations([(n + 1) ** 2, n + 1, 1])], axis=1)
    points = np.indices(index.shape).reshape(3, -1).T
    return points, (index[:-1, :-1, :-1, None, None] + paths).reshape(-1, 4)


def cube(h: float, grading: float = 1) -> Mesh:
    """Mesh the cube (−1, 1)³ with small cubes, each of which is cut into six tetrahedra.

    Parameters
    ----------
    h : float
        The largest side of a small cube.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.cube(1.0)
    <Mesh 3D: 27 points, 48 cells, 1 unknowns>
    """
    warn_of_count_as_size(h)
    axis = _axis(3, h, grading)
    lattice, cells = _cubic_grid(len(axis) - 1)
    return conforming(axis[lattice], cells)


def ball(h: float, grading: float = 1) -> Mesh:
    """Mesh the unit ball.

    The shells of a body-centred cubic lattice are rhombic dodecahedra. They are bent more and more toward the boundary,
    whose vertices lie on the sphere. The mesh knows its true boundary.

    Parameters
    ----------
    h : float
        About the distance between two shells.
    grading : float, optional
        The exponent μ ≥ 1 of the layers at the boundary. The thinnest cells are about h^μ thick.

    Returns
    -------
    Mesh

    Examples
    --------
    >>> hf.meshes.ball(0.5)
    <Mesh 3D: 65 points, 192 cells, 15 unknowns>
    """
    warn_of_count_as_size(h)
    n = _steps(3, 1, h, grading, fewest=1)
    lattice, cells = _cubic_grid(2 * n)
    shell = np.maximum(lattice.max(axis=1), n) - np.minimum(lattice.min(axis=1), n)
    straight = (lattice - n) @ (1 - 2 * np.eye(3))
    radius = np.maximum(np.linalg.norm(straight, axis=1), 1)
    bent = (shell / n) ** 2
    points = straight * (bent * shell / radius + (1 - bent) * _ROUND_SCALE)[:, None] / n
    shells = _compact(points, cells[shell[cells].max(axis=1) <= n])
    return _with_curve(spacing.wrapped(shells, h, grading), _on_sphere)
