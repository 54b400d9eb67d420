"""An immutable mesh of intervals, triangles or tetrahedra."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import checks, memory
from .._support.output import FilePath
from . import plots, selection
from .cells import conformity, simplices, topology
from .curves import boundary, levels, moves, patches
from .io import marks, writing
from .provenance import Provenance
from .refine import level_sets, refinement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BYTES_PER_CELL = {1: 200, 2: 300, 3: 450}  # the measured peak while a mesh is built, by dimension


class Mesh:
    """A conforming simplex mesh of a bounded domain. It is immutable.

    The boundary is made of the facets that lie in one cell only. So holes, slits and separate pieces need no tags.

    Parameters
    ----------
    points : (n, d) array_like
        The coordinates, with d = 1, 2 or 3. Points keep their numbers, and need not all be used.
    cells : (m, d + 1) array_like of int
        The vertices of each cell, counted from 0, in either orientation.

    Raises
    ------
    ValueError
        If cells are degenerate, overlap or have hanging nodes. The message names the cell or the vertex.

    Examples
    --------
    >>> points = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.5)]
    >>> hf.Mesh(points, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)])
    <Mesh 2D: 5 points, 4 cells, 1 unknowns>
    """

    def __init__(self, points: ArrayLike, cells: ArrayLike) -> None:
        self._build(points, cells, Provenance())
        self.require_conforming()

    def _build(
        self, points: ArrayLike, cells: ArrayLike, provenance: Provenance, facets: topology.Faces | None = None
    ) -> None:
        self._points = checks.frozen(np.array(checks.coordinates("points", points), order="C"))
        if self.dim > 3:
            raise ValueError(f"points must have 1, 2 or 3 coordinates each, but their shape is {self._points.shape}")
        self._cells = checks.frozen(checks.indices("cells", cells, len(self._points)))
        if self._cells.ndim != 2 or self._cells.shape[1] != self.dim + 1 or len(self._cells) == 0:
            raise ValueError(
                f"cells must have shape (m, {self.dim + 1}), m ≥ 1, for points with {self.dim} coordinates, "
                f"not {self._cells.shape}"
            )
        self.provenance = provenance  # what the mesh keeps of the file that it came from
        signed_volumes = simplices.signed_volumes(self._points, self._cells)
        self.volumes = checks.frozen(np.abs(signed_volumes))
        self._is_positive = signed_volumes > 0
        self.facets = topology.faces(self._cells, self.dim) if facets is None else facets
        interior = np.zeros(len(self._points), bool)
        interior[self._cells] = True
        interior[self.facets.boundary()] = False
        self._dofs = checks.frozen(np.flatnonzero(interior))

    def require_conforming(self) -> None:
        """Raises a `ValueError` unless the cells tile their domain, and meet only in whole faces.

        :meta private:
        """
        conformity.check(self._points, self._cells, self.facets, self._is_positive)

    @property
    def points(self) -> np.ndarray:
        """The coordinates, of shape (n, d)."""
        return self._points

    @property
    def cells(self) -> np.ndarray:
        """The vertices of each cell, of shape (m, d + 1)."""
        return self._cells

    @property
    def dim(self) -> int:
        """The dimension d."""
        return self._points.shape[1]

    @property
    def measure(self) -> float:
        """The length, area or volume of the domain."""
        return float(self.volumes.sum())

    @property
    def dofs(self) -> np.ndarray:
        """The interior vertices, increasing. Vectors, rows and columns are in this order."""
        return self._dofs

    def refine(self, marked: selection.Marks | None = None) -> Mesh:
        """Halve the edges of all cells, or of some.

        New vertices lie at the midpoints of edges. If the mesh knows a curved boundary, those on it move to the curve,
        and their neighbours follow. A vertex stops short where a thin cell would turn over. The old vertices keep their
        numbers, and physical groups pass to the children of their cells.

        Parameters
        ----------
        marked : array_like or callable, optional
            The cells to refine: their indices, a boolean or a 0 or 1 for each cell, or a predicate on the cells'
            centres. As many further edges are halved as keep the mesh conforming. The default is all cells.

        Returns
        -------
        Mesh
            A new mesh.

        Examples
        --------
        >>> hf.meshes.square(1.0).refine()
        <Mesh 2D: 25 points, 32 cells, 9 unknowns>
        >>> hf.meshes.interval(0.5).refine(lambda x: x[:, 0] > 0.5)
        <Mesh 1D: 6 points, 5 cells, 4 unknowns>
        """
        return refined_with_step(self, marked)[0]

    def graded(self, grading: float) -> Mesh:
        """Cut the cells near the boundary into layers that get thinner toward it, and toward its corners.

        Solutions behave like dist^s there, which uniform cells resolve badly. The layers stay long along the boundary,
        so they cost few unknowns. The old vertices keep their numbers and places, and physical groups pass to the parts
        of their cells. New vertices on a curved boundary move to the curve, as in `refine`.

        Parameters
        ----------
        grading : float
            The exponent μ ≥ 1. The thinnest cells are about h^μ thick, for the mesh size h. With 1, nothing is cut.

        Returns
        -------
        Mesh
            A new mesh.

        Examples
        --------
        >>> np.sort(hf.meshes.interval(0.5).graded(2).points[:, 0])
        array([-1.   , -0.875, -0.5  ,  0.   ,  0.5  ,  0.875,  1.   ])
        """
        return graded_with_steps(self, grading)[0]

    def curved(self, level: levels.Level | None) -> Mesh:
        """Return the same cells, with the true domain `level(x) < 0`.

        `refine`, `graded`, `estimate` and `accuracy` then follow that boundary, and solutions reach up to it.

        Parameters
        ----------
        level : callable or None
            A function of points of shape (n, d), which is negative within the domain and zero on all of its boundary.
            Each corner of that must be a vertex of the mesh, and in 3D each ridge must follow its edges. With `None`,
            the domain is the polygon or polyhedron of the cells.

        Returns
        -------
        Mesh
            A new mesh.

        Raises
        ------
        ValueError
            If the level does not change its sign close to some part of the mesh's boundary.

        Examples
        --------
        >>> polygon = hf.meshes.disc(0.5).curved(None)
        >>> disc = polygon.curved(lambda x: (x**2).sum(axis=1) - 1)
        >>> print(f"{polygon.refine().measure:.3f} {disc.refine().measure:.3f}")
        3.000 3.106
        """
        if level is None:
            return with_patches(self, None)
        if not callable(level):
            raise TypeError(f"level must be a function of points of shape (n, d), or None, not {level!r}")
        if self.dim == 1:
            raise ValueError("a mesh in 1D has no curved boundary")
        return with_patches(self, levels.patches_of(level, self._points, polygon_of(self)))

    def save(self, path: FilePath) -> None:
        """Write the mesh to a file, which `read_mesh` opens again.

        The coordinates are those of the file that the mesh was read from, if any. An existing file is replaced only
        once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            The extension picks the format: `.npz`, `.vtu`, `.vtk`, `.msh`, `.xdmf`, `.xmf`, `.dat`, `.tec` or `.avs`.

        Warns
        -----
        UserWarning
            If the format cannot hold some of the mesh's physical groups, or its curved boundary. `.npz` holds all.

        Examples
        --------
        >>> hf.meshes.disc(0.5).save("disc.npz")
        >>> hf.read_mesh("disc.npz")
        <Mesh 2D: 19 points, 24 cells, 7 unknowns>
        """
        fields = marks.of_frame(self._points, self.provenance.frame)
        points = self.provenance.file_points(self._points)
        writing.write_mesh(path, points, self._cells, self.provenance.groups, fields, self.provenance.boundary)

    def plot(self, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the cells, with the boundary in bold. A 3D mesh is shown with an octant cut away.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Ordinary axes, also in 3D. The default is those of a new figure.
        **style
            Matplotlib's properties of the edges, such as `color` and `linewidth`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> hf.meshes.lshape(0.25).plot(color="grey").figure.savefig("mesh.png")
        """
        return plots.draw_mesh(self._points, self.facets, self._cells, ax, style)

    def __repr__(self) -> str:
        return f"<Mesh {self.dim}D: {len(self._points)} points, {len(self._cells)} cells, {len(self._dofs)} unknowns>"

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        # The copy of a read-only array is writeable.
        for array in self._points, self._cells, self._dofs, self.volumes:
            checks.frozen(array)


def conforming(
    points: np.ndarray, cells: np.ndarray, provenance: Provenance | None = None, facets: topology.Faces | None = None
) -> Mesh:
    """A mesh of cells that conform by their construction, and so are not checked. Its `facets` may be known already."""
    mesh = Mesh.__new__(Mesh)
    mesh._build(points, cells, provenance or Provenance(), facets)  # noqa: SLF001
    return mesh


def refined_with_step(mesh: Mesh, marked: selection.Marks | None) -> tuple[Mesh, refinement.Refinement]:
    """`Mesh.refine`, and the step that leads there."""
    if marked is None:
        require_room_for_cells(len(mesh.cells) * 2**mesh.dim, mesh.dim, "refine less often")
        step = refinement.everywhere(mesh.points, mesh.cells)
        return _on_the_curve(after_step(mesh, step), len(mesh.points)), step
    chosen = selection.marked("marked", marked, mesh.points, mesh.cells)
    while True:
        require_room_for_cells(len(chosen) + chosen.sum() * 2**mesh.dim, mesh.dim, "mark fewer cells")
        step = refinement.where_marked(mesh.points, mesh.cells, chosen)
        finer = after_step(mesh, step)
        if mesh.provenance.boundary is None:
            return finer, step
        # A stack of thin layers can bend only where all of them have a vertex.
        shift = _to_the_curve(finer, len(mesh.points))
        further = step.parents[shift.motion.in_the_way]
        if chosen[further].all():
            return shift.result(), step
        chosen[further] = True


def polygon_of(mesh: Mesh) -> boundary.Polygon:
    return boundary.polygon_of(mesh.points, mesh.cells, mesh.facets)


def with_patches(mesh: Mesh, pieces: patches.Patches | None) -> Mesh:
    """The same cells, with a true boundary whose flat pieces lie on their facets."""
    true = None if pieces is None else boundary.first_boundary(pieces, mesh.points, polygon_of(mesh))
    return conforming(mesh.points, mesh.cells, replace(mesh.provenance, boundary=true), mesh.facets)


class Shift:
    """Moves the rim of a mesh that has a curved boundary to `vertices`, which have come from `references`."""

    def __init__(
        self, mesh: Mesh, polygon: boundary.Polygon, vertices: np.ndarray, references: np.ndarray, first_new: int = 0
    ) -> None:
        self._mesh = mesh
        self._polygon = polygon
        self._references = references
        goals = mesh.points.copy()
        goals[polygon.rim] = vertices
        self.motion = moves.Motion(mesh.points, mesh.cells, polygon.rim[polygon.sides], goals, first_new)

    def result(self) -> Mesh:
        mesh = self._mesh
        assert mesh.provenance.boundary is not None
        points = mesh.provenance.with_twins(self.motion.end())
        pieces = mesh.provenance.boundary.patches
        reached = boundary.joined(pieces, self._polygon, points[self._polygon.rim], self._references)
        return conforming(points, mesh.cells, mesh.provenance.moved(points - mesh.points, reached), mesh.facets)


def _to_the_curve(mesh: Mesh, first_new: int) -> Shift:
    """That of the new vertices on the boundary."""
    old = mesh.provenance.boundary
    assert old is not None
    polygon = polygon_of(mesh)
    vertices = mesh.points[polygon.rim]
    references = old.references_of(vertices)
    is_new = polygon.rim >= first_new
    if is_new.any():
        vertices[is_new] = old.patches.true_points(references[is_new])
    return Shift(mesh, polygon, vertices, references, first_new)


def _on_the_curve(mesh: Mesh, first_new: int) -> Mesh:
    return mesh if mesh.provenance.boundary is None else _to_the_curve(mesh, first_new).result()


def after_step(mesh: Mesh, step: refinement.Refinement) -> Mesh:
    return conforming(step.with_new_points(mesh.points), step.cells, mesh.provenance.after(step))


def graded_with_steps(mesh: Mesh, grading: float) -> tuple[Mesh, list[refinement.Refinement]]:
    """`Mesh.graded`, and the steps that lead there."""
    grading = checks.at_least("grading", grading, 1)
    if grading == 1:
        return conforming(mesh.points, mesh.cells, mesh.provenance, mesh.facets), []
    room = partial(require_room_for_cells, dim=mesh.dim, advice="use a lower grading")
    steps = list(level_sets.refinements(mesh.points, mesh.cells, grading, room))
    points = mesh.points
    provenance = mesh.provenance
    for step in steps:
        points = step.with_new_points(points)
        provenance = provenance.after(step)
    try:
        return _on_the_curve(conforming(points, steps[-1].cells, provenance), len(mesh.points)), steps
    except ValueError as error:
        raise ValueError(f"grading = {grading:g} on this mesh {level_sets.TOO_THIN}") from error


def require_mesh(mesh: object) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(f"expected a Mesh, not {type(mesh).__name__}; read_mesh(path) makes one from a file")


def require_unknowns(mesh: Mesh) -> None:
    require_mesh(mesh)
    if len(mesh.dofs) == 0:
        raise ValueError("the mesh has no interior vertex, and so no unknown; refine it, as by --refine all")


def require_room_for_cells(cells: float, dim: int, advice: str) -> None:
    """Refuses to build a mesh of so many cells if it would not fit into memory."""
    memory.require(cells * _BYTES_PER_CELL[dim], f"a mesh of {cells:.3g} cells", advice)
