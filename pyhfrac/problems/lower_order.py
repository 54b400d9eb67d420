"""The terms b·∇u + V u + g(x, u) that stand beside (−Δ)^s u: as the caller gives them, and on one space."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .._support import checks
from ..mesh import callbacks
from ..mesh.mesh import Mesh
from ..solvers import terms
from ..solvers.terms import Nonlinear, Nonlinearity, SparseTerm
from ..space import fields
from ..space.fields import Field
from ..space.forms import Drift, Forms, drift_on_any_mesh
from ..space.function import on_any_mesh
from ..space.space import Space

_VISIBLE_WIGGLE = 0.02  # of the largest |u|, between a vertex and the mean of its neighbours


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

    @property
    def varies(self) -> bool:
        """Whether there is a `varying_part`."""
        return callable(self.reaction) or self.nonlinear is not None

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

    def varying_part(self, points: np.ndarray, u: np.ndarray) -> np.ndarray:
        """V u + g(x, u), without a V that is no function, which the finite elements follow as well as they follow u."""
        result = np.zeros(len(u))
        if self.nonlinear is not None:
            # Between the points at which Newton's method has looked, u may leave the range of g by a little.
            with np.errstate(all="ignore"):
                result = np.nan_to_num(terms.nonlinear_values(self.nonlinear, points, u), posinf=0, neginf=0)
        if callable(self.reaction):
            return result + u * fields.sampled("reaction", self.reaction, points, or_complex=True)
        return result


class Discretized:
    """The terms for u = G + Σ xᵢ φᵢ, in the cells of a subspace, or in all. `lifting` has the nodal values of G.

    `in_time`, g is evaluated thousands of times, and so gets a leaner rule than the other terms.
    """

    def __init__(
        self,
        given: LowerOrder,
        space: Space,
        part: Space | None,
        lifting: np.ndarray | None,
        *,
        or_complex: bool,
        in_time: bool = False,
    ) -> None:
        self.term: SparseTerm | None = None  # S
        self.nonlinearity: Nonlinearity | None = None
        self.load: np.ndarray = np.zeros(space.size)  # what G adds to the right side
        self._space = space
        self._cells = (part or space).cells_in_whole
        self._forms = Forms(space, part)
        self._lifting = lifting
        self._advection: csr_array | None = None
        self.reactions = np.zeros(len(space.mesh.cells))  # the mean of Re V on each cell

        sigma = given.constant_reaction
        if sigma is not None and (lifting is None or sigma == 0):
            self.term = terms.constant(space.mass(), sigma) if sigma else None
            self.reactions += sigma
        else:
            self._add_potential(self._forms.samples("reaction", given.reaction, or_complex=or_complex))
        if given.drift is not None:
            self._add_drift(self._forms.vector_samples("drift", given.drift))
        if given.nonlinear is not None:
            forms = Forms(space, part, lean=in_time)
            self.nonlinearity = Nonlinearity(
                forms, given.nonlinear, 0.0 if lifting is None else forms.of_nodal(lifting)
            )

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The mean of ∂g/∂u on each cell."""
        result = np.zeros(len(self.reactions))
        if self.nonlinearity is not None:
            result[self._cells] = self.nonlinearity.mean_slopes(x)
        return result

    def fingerprints(self) -> dict[str, np.ndarray | bool | None]:
        """What must agree between ranks, by the names of the arguments."""
        drift = None if self._advection is None else self._advection.data
        return {"reaction": self.reactions, "drift": drift, "nonlinear": self.nonlinearity is None}

    def warn_of_oscillations(self, diagonal: np.ndarray, solutions: Iterable[np.ndarray]) -> None:
        """Warns if u, which is given at the nodes, wiggles where the drift dominates. `diagonal` is that of A.

        The cell's Péclet number is Σⱼ |Cᵢⱼ| / Aᵢᵢ over the hats, which for s = 1 on a line is the usual |b| h / 2.
        """
        if self._advection is None:
            return
        space = self._space
        hats = Space(space.mesh).size
        peclet = abs(self._advection[:hats, :hats]) @ np.ones(hats) / diagonal[:hats] / space.degree
        dominated = np.flatnonzero(peclet > 1)
        if len(dominated) == 0:
            return
        # The usual Laplacian gives the mean of a vertex's neighbours, with weights that are exact for a linear u.
        lattice = Space(space.lattice())
        cells = lattice.mesh.cells
        K = lattice.hat_stiffness()
        weights = lattice.sum_over_supports(np.einsum("caa->ca", K))[dominated]
        for u in solutions:
            bends = np.einsum("cab,cb->ca", K, u[cells])
            wiggles = np.hypot(*map(lattice.sum_over_supports, (bends.real, bends.imag)))[dominated] / weights
            if wiggles.max() > _VISIBLE_WIGGLE * np.abs(u).max():
                where = checks.point_text(space.peaks()[dominated[wiggles.argmax()]], 4)
                checks.warn_of_accuracy(
                    f"the drift dominates, with a cell Péclet number of up to {peclet.max():.3g}, and is not "
                    f"stabilized, so u may oscillate, as near {where}. That number goes like h^(2s − 1): a finer mesh "
                    "lowers it for s > 1/2, and otherwise only confines the oscillations to the outflow"
                )
                return

    def _add_potential(self, V: np.ndarray) -> None:
        V = V if V.imag.any() else V.real
        self.reactions[self._cells] = self._forms.means(V.real)
        if V.any():
            self.term = terms.potential(self._matrix(self._forms.local_mass(V)), V)

    def _add_drift(self, b: np.ndarray) -> None:
        if b.any():
            self._advection = self._matrix(self._forms.local_advection(b))
            self.term = terms.total(self.term, terms.advection(self._advection, self._space.mass(), b))

    def _matrix(self, local: np.ndarray) -> csr_array:
        """The matrix of a form. Its action on G goes to the right side."""
        if self._lifting is not None:
            self.load = self.load - self._forms.action(local, self._lifting)
        return self._forms.matrix(local)
