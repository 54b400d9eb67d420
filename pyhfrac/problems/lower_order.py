"""The terms b·∇u + V u + g(x, u) that stand beside (−Δ)^s u: as the caller gives them, and on one space."""

import numbers
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._support import checks
from ..kernels import Kernel
from ..mesh import callbacks
from ..mesh.curves.boundary import Boundary
from ..mesh.curves.carrying import INSIDE, carried
from ..mesh.mesh import Mesh
from ..solvers import terms
from ..solvers.terms import Nonlinear, Nonlinearity, SparseTerm
from ..space.fields import Field
from ..space.forms import Drift, Forms, drift_forms, drift_on_any_mesh, inflow, potential_forms
from ..space.function import on_any_mesh
from ..space.space import Space
from ..space.stabilization import stabilization

_MOST_INFLOW = 0.05  # of the largest speed; a drift along a curve crosses its polygon by less


class LowerOrder(NamedTuple):
    """The arguments of those names."""

    reaction: Field = 0.0
    drift: Drift | None = None
    nonlinear: Nonlinear | None = None

    @property
    def constant_reaction(self) -> float | None:
        """V, if it is one real number."""
        V = self.reaction
        is_number = isinstance(V, numbers.Real) or (isinstance(V, np.ndarray) and V.ndim == 0 and V.dtype.kind != "c")
        return checks.number("reaction", V, low=-np.inf) if is_number else None

    def check(self) -> None:
        """Refuses functions that want other arguments than they will get."""
        for name, function in ("reaction", self.reaction), ("drift", self.drift):
            callbacks.require_points_only(name, function)
        if self.nonlinear is None:
            return
        example = "as in lambda x, u: u**3 - u"
        if not callable(self.nonlinear):
            raise TypeError(f"nonlinear must be a function of points and values, {example}, not {self.nonlinear!r}")
        first = callbacks.parameters(self.nonlinear)[:1]
        is_swapped = any(parameter.name in callbacks.SOLUTION_NAMES for parameter in first)
        if is_swapped or isinstance(self.nonlinear, np.ufunc) or not callbacks.accepts(self.nonlinear, 2):
            raise TypeError(f"nonlinear must take the points first and the values of u second, {example}")

    def on_any_mesh(self, mesh: Mesh) -> "LowerOrder":
        """The same terms, in a form that holds on refined meshes too."""
        drift = None if self.drift is None else drift_on_any_mesh("drift", self.drift, mesh)
        return LowerOrder(on_any_mesh("reaction", self.reaction, mesh, or_complex=True), drift, self.nonlinear)

    def carried(self, boundary: Boundary | None) -> "LowerOrder":
        """The same terms on the polygon that stands for a curved domain."""
        g = given = self.nonlinear
        if boundary is not None and given is not None and terms.depends_on_points(given):

            def g(points: np.ndarray, u: np.ndarray) -> ArrayLike:
                return given(boundary.to_true(points, INSIDE), u)

        return LowerOrder(carried("reaction", self.reaction, boundary), carried("drift", self.drift, boundary), g)


class Discretized:
    """The terms for u = G + Σ xᵢ φᵢ, in the cells of a subspace, or in all. `lifting` has the nodal values of G.

    `in_time`, g is evaluated thousands of times, and so gets a leaner rule than the other terms. `tol` is for
    the quadrature of V.
    """

    def __init__(
        self,
        given: LowerOrder,
        space: Space,
        kernel: Kernel,
        part: Space | None,
        lifting: np.ndarray | None,
        *,
        or_complex: bool,
        in_time: bool = False,
        tol: float | None = None,
    ) -> None:
        self.term: SparseTerm | None = None  # S
        self.nonlinearity: Nonlinearity | None = None
        self.load: np.ndarray = np.zeros(space.size)  # what G adds to the right side
        self.reactions = np.zeros(len(space.mesh.cells))  # the mean of Re V on each cell
        self._space = space
        self._kernel = kernel
        self._part = part
        self._cells = (part or space).cells_in_whole
        self._lifting = lifting
        self._advection: csr_array | None = None
        self._potential: tuple[Forms, np.ndarray] | None = None  # the samples of Re V, unless it is a number

        sigma = given.constant_reaction
        if sigma is not None and (lifting is None or sigma == 0):
            self.term = terms.constant(space.mass(), sigma) if sigma else None
            self.reactions += sigma
        else:
            self._add_potential(given.reaction, tol, or_complex=or_complex)
        self.has_reaction = self.term is not None
        if given.drift is not None:
            self._add_drift(given.drift)
        if given.nonlinear is not None:
            forms = Forms(space, part, terms.nonlinear_pieces(part or space, given.nonlinear), lean=in_time)
            offset = 0.0 if lifting is None else forms.of_nodal(lifting)
            self.nonlinearity = Nonlinearity(forms, given.nonlinear, offset)

    def potential_energies(self, nodal: np.ndarray, floor: float = 0.0) -> np.ndarray:
        """∫ (V − floor)₊ |v|² on each cell, for the function v that has these values at all nodes."""
        space = self._space
        local = nodal[space.nodes.of_cell] @ space.element.from_nodal.T
        result = np.zeros(len(local))
        if self._potential is None:
            masses = space.mesh.volumes * (local @ space.element.mass * local.conj()).real.sum(axis=1)
            return np.maximum(self.reactions - floor, 0) * masses
        forms, V = self._potential
        local = local[self._cells]
        matrices = forms.local_mass(np.maximum(V - floor, 0))
        result[self._cells] = np.einsum("ci,cij,cj->c", local, matrices, local.conj()).real
        return result

    def fingerprints(self) -> dict[str, object]:
        """What must agree between ranks, by the names of the arguments."""
        drift = None if self._advection is None else self._advection.data
        nonlinear = None if self.nonlinearity is None else self.nonlinearity.fingerprint
        return {"reaction": self.reactions, "drift": drift, "nonlinear": nonlinear}

    def _add_potential(self, reaction: Field, tol: float | None, *, or_complex: bool) -> None:
        forms = potential_forms(self._space, self._part, "reaction", reaction, self._kernel.smooth_symbol, tol)
        V = forms.samples("reaction", reaction, or_complex=or_complex)
        V = V if V.imag.any() else V.real
        self.reactions[self._cells] = forms.means(V.real)
        if not V.any():
            return
        local = forms.local_mass(V)
        self._lift(forms, local)
        self.term = terms.potential(forms, V, local)
        mesh = (self._part or self._space).mesh
        floor = terms.floor_of(self.reactions[self._cells], mesh.volumes)
        if self.term.least < floor - abs(floor) - self._kernel.usual_rate(mesh):
            wells = forms.matrix(forms.local_mass(np.maximum(floor - V.real, 0)))
            self.term = self.term._replace(floor=floor, wells=wells)
        self._potential = (forms, V.real)

    def _add_drift(self, drift: Drift) -> None:
        space = self._space
        forms = drift_forms(space, self._part, "drift", drift)
        b = forms.vector_samples("drift", drift)
        if not b.any():
            return
        if self._kernel.needs_inflow_data and inflow(space.mesh, "drift", drift) > _MOST_INFLOW * np.abs(b).max():
            raise ValueError(
                f"the drift enters through the boundary, where {self._kernel!r} gives u no values; that needs an order "
                "above 1/2, or else a drift along the boundary"
            )
        local = forms.local_advection(b)
        self._lift(forms, local)
        self._advection = forms.matrix(local)
        term = terms.advection(self._advection, space.mass(), b)
        damping = stabilization(
            space, self._part, self._kernel.smooth_symbol, np.column_stack([forms.means(each) for each in b])
        )
        if damping is not None:
            embedding = space.embedding()
            term = term._replace(matrix=csr_array(term.matrix + embedding.T @ damping @ embedding))
            if self._lifting is not None:
                self.load = self.load - embedding.T @ (damping @ self._lifting)
        self.term = terms.total(self.term, term)

    def _lift(self, forms: Forms, local: np.ndarray) -> None:
        """Moves the action of a form on G to the right side."""
        if self._lifting is not None:
            self.load = self.load - forms.action(local, self._lifting)
