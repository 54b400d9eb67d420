"""The sparse terms that join A: those of a potential V, of a drift b, and of the derivative of a nonlinear g(x, u)."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._support import checks
from ..kernels import Kernel
from ..mesh import callbacks
from ..mesh.cells.quadrature import simplex_rule
from ..mesh.mesh import Mesh
from ..space.forms import Forms
from ..space.pieces import Pieces, pieces_for
from ..space.space import Space
from ..space.subdivision import LOOSE_TOL

Nonlinear = Callable[[np.ndarray, np.ndarray], ArrayLike]

_DIFFERENCE_STEP = 2e-8  # of |u|; the root of the rounding unit balances a forward difference's two errors
_LEAST_STEP_SHARE = 1e-2  # of the largest |u|, which stands for |u| where that is smaller
_LEAST_COERCIVITY = 0.2  # A bound of γ beyond its reciprocal is too pessimistic to be of use.
_TRIAL_VALUES = (0.61, 0.23)  # of u, at which g shows how it depends on x; they are no likely roots
_OUT_OF_RANGE = (ValueError, ArithmeticError, AssertionError, LookupError)
_CELLS_CHECKED = 100
_POINTS_CHECKED_PER_AXIS = 4
_WELL_SHARE = 0.02  # of the domain lies below the floor


class SparseTerm(NamedTuple):
    """A matrix S over all unknowns, with what the solvers must know of it, relative to the mass matrix M."""

    matrix: csr_array
    least: float  # Re x* S x ≥ least · x* M x; once it is measured, that holds for S + A − `DecayRates.slowest` M
    floor: float  # the same for S + `wells`
    most: float  # about the largest of those quotients
    imaginary: float = 0.0  # the largest |Im V|
    speed: float = 0.0  # the largest |b|
    wells: csr_array | float = 0.0  # fills the narrow wells of a potential, which may be of any depth

    @property
    def is_symmetric(self) -> bool:
        """Whether S is real and symmetric."""
        return not (self.imaginary or self.speed)

    def hermitian(self) -> "SparseTerm":
        """The Hermitian part of S, which is real."""
        return self._replace(matrix=csr_array((self.matrix + self.matrix.T).real / 2), imaginary=0.0, speed=0.0)


def total(*terms: SparseTerm | None) -> SparseTerm | None:
    """The sum of those terms that there are."""
    present = [term for term in terms if term is not None]
    if not present:
        return None
    return SparseTerm(*(sum(rest, first) for first, *rest in zip(*present, strict=True)))


def constant(M: csr_array, sigma: float) -> SparseTerm:
    """The term σ M."""
    return SparseTerm(sigma * M, sigma, sigma, sigma)


def potential(forms: Forms, V: np.ndarray, local: np.ndarray) -> SparseTerm:
    """The term ∫ V φᵢ φⱼ, from the samples of V and their local form."""
    imaginary = float(np.abs(V.imag).max()) if np.iscomplexobj(V) else 0.0
    least, most = map(float, forms.extremes(V, local))
    return SparseTerm(forms.matrix(local), least, least, most, imaginary)


def floor_of(means: np.ndarray, sizes: np.ndarray) -> float:
    """The least value of a potential outside its narrow wells, from its means over parts of these sizes."""
    order = means.argsort()
    return float(means[order[np.searchsorted(np.cumsum(sizes[order]), _WELL_SHARE * sizes.sum())]])


def advection(matrix: csr_array, M: csr_array, b: np.ndarray) -> SparseTerm:
    """The term of the matrix ∫ φᵢ b·∇φⱼ, from the samples of b.

    Its symmetric part is that of the potential −div b / 2, whose local means the diagonal shows.
    """
    means = matrix.diagonal() / M.diagonal()
    least = float(means.min())
    return SparseTerm(matrix, least, least, float(means.max()), speed=float(np.linalg.norm(b, axis=0).max()))


class DecayRates(NamedTuple):
    """What is known of the low eigenvalues of A x = λ M x."""

    slowest: float  # a lower bound
    usual: float  # their size
    lift: float  # If A takes constants to zero, this multiple of M joins it in each norm. It is 0 otherwise.


def expected_rates(kernel: Kernel, mesh: Mesh) -> DecayRates:
    """Those that need no matrix."""
    usual = kernel.usual_rate(mesh)
    return DecayRates(0.0 if kernel.is_regional else usual, usual, usual if kernel.is_free else 0.0)


def amplification_bound(term: SparseTerm | None, rates: DecayRates) -> float:
    """A bound of the γ of `solver.py`. It is infinite if A + S may not be coercive."""
    if term is None or (term.least >= 0 and (term.is_symmetric or not rates.lift)):
        return 1.0
    if rates.lift:
        coercivity = min(term.least / rates.lift, 1.0)
    else:
        coercivity = 1 + term.least / rates.slowest if rates.slowest else 0.0
    return 1 / coercivity if coercivity >= _LEAST_COERCIVITY else math.inf


class Nonlinearity:
    """N(x)ᵢ = ∫ g(·, u) φᵢ, where u is Σ xⱼ φⱼ plus the function with the samples `offset`."""

    def __init__(self, forms: Forms, g: Nonlinear, offset: np.ndarray | float = 0.0) -> None:
        self._forms = forms
        self._g = g
        self._offset = offset

    def load(self, x: np.ndarray) -> np.ndarray:
        """N(x). It is not finite where g is not, since a trial step may leave the range of u for which g is defined."""
        with np.errstate(all="ignore"):
            return self._forms.load(self._values(self._forms.of_coefficients(x) + self._offset))

    def fingerprint(self) -> np.ndarray:
        """Values of g that tell it from another function."""
        _, points = self._forms.batches[0]
        return np.array([_at(self._g, u, points) for u in _TRIAL_VALUES])

    def derivative(self, x: np.ndarray) -> SparseTerm:
        """The Jacobian of N."""
        slopes = self._slopes(x)
        return potential(self._forms, slopes, self._forms.local_mass(slopes))

    def _slopes(self, x: np.ndarray) -> np.ndarray:
        """The samples of ∂g/∂u, by forward differences, or by backward ones at the end of g's range."""
        u = self._forms.of_coefficients(x) + self._offset
        sizes = np.abs(u)
        steps = _DIFFERENCE_STEP * np.maximum(sizes, _LEAST_STEP_SHARE * sizes.max() or 1.0)
        with np.errstate(all="ignore"):
            values = self._values(u)
            slopes = (self._values(u + steps) - values) / steps
            if not np.isfinite(slopes).all():
                slopes = np.where(np.isfinite(slopes), slopes, (values - self._values(u - steps)) / steps)
                slopes[~np.isfinite(slopes)] = 0
        return slopes

    def _values(self, u: np.ndarray) -> np.ndarray:
        result = np.empty(u.shape)
        for cells, points in self._forms.batches:
            result[cells] = _values_of(self._g, points, u[cells].ravel()).reshape(-1, u.shape[1])
        return result


def nonlinear_pieces(space: Space, g: Nonlinear) -> Pieces | None:
    """Pieces that resolve how g depends on x, if it does. It warns if g mixes the values of different points."""
    mesh = space.mesh
    barycentric, _ = simplex_rule(mesh.dim, _POINTS_CHECKED_PER_AXIS)
    points = (barycentric @ mesh.points[mesh.cells[:: 1 + len(mesh.cells) // _CELLS_CHECKED]]).reshape(-1, mesh.dim)
    u = np.linspace(0, max(_TRIAL_VALUES), len(points))
    callbacks.warn_of_mixing("nonlinear", lambda some: _tried(g, points[some], u[some]), len(u), _tried(g, points, u))
    if not depends_on_points(g):
        return None
    first, second = (pieces_for(space, "nonlinear", partial(_at, g, u), LOOSE_TOL[space.dim]) for u in _TRIAL_VALUES)
    # A kink that moves with u, as at an obstacle, does not lie where the trial values put it.
    is_kept = np.isin(first.cells, second.cells)
    return Pieces(*(column[is_kept] for column in first))


def depends_on_points(g: Nonlinear) -> bool:
    with np.errstate(all="ignore"), suppress(*_OUT_OF_RANGE):
        return not callbacks.ignores_points(g, np.linspace(0, max(_TRIAL_VALUES), _CELLS_CHECKED))
    return True


def _at(g: Nonlinear, u: float, points: np.ndarray) -> np.ndarray:
    return _tried(g, points, np.full(len(points), u))


def _tried(g: Nonlinear, points: np.ndarray, u: np.ndarray) -> np.ndarray:
    """g at values that the solution may never take. So it may refuse them, as a table does beyond its ends."""
    try:
        return finite_values(g, points, u)
    except _OUT_OF_RANGE:
        return np.zeros(len(u))


def finite_values(g: Nonlinear, points: np.ndarray, u: np.ndarray) -> np.ndarray:
    """g(points, u), or 0 where u lies outside its range."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(_values_of(g, points, u).astype(float), posinf=0, neginf=0)


def _values_of(g: Nonlinear, points: np.ndarray, u: np.ndarray) -> np.ndarray:
    """g(points, u), checked to be one real value for each point. It gets copies, since it may change its arguments."""
    result = g(points.copy(), u.copy())
    values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        checks.real_array("nonlinear(points, u)", values)
    if np.ma.is_masked(result):
        # A masked value lies outside the range of g, as NaN does, and the number beneath its mask means nothing.
        values = np.ma.asarray(result, float).filled(np.nan)
    if values.shape not in (u.shape, (len(u), 1)):
        raise ValueError(
            f"nonlinear(points, u) must give one value for each of {len(u)} points, not the shape {values.shape}; "
            "u has the shape (n,), and the first coordinate is x[:, 0]"
        )
    return values.ravel()
