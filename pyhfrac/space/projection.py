"""The projection of a field on the polynomials of each cell, by adaptive quadrature, and what that projection misses.

A fixed rule errs in the first order where f jumps, peaks or is singular, and so would the energy ∫ f u. So the cells
are cut into *pieces*, level by level, wherever a polynomial of high degree does not fit the samples. With Πₗ for the
projection in L² on the polynomials of the pieces of level l, the *details* Πₗ₊₁ f − Πₗ f are orthogonal, as in a
wavelet expansion. They tell how much of f varies on each scale below that of the mesh.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..mesh import measures, refinement
from ..mesh.mesh import volumes_of
from . import fields
from .element import element_of, monomial_values, monomials
from .fields import Field
from .quadrature import simplex_rule
from .space import Space

# By degree. An odd number would put a point at the centre of an interval, where f may well be singular.
_POINTS_PER_AXIS = {1: 4, 2: 6, 3: 6}
PROBE_INSET = 1e-3  # Probes stand this close to the corners, so that no straight jump passes outside all samples.
_FEWEST_PIECES = 2**12  # The first search for narrow peaks cuts the domain into at least so many.
_MOST_PIECES = 2**18  # on one level
_PIECES_PER_CALL = 2**14  # of the user's function
_SMALLEST_PIECE = 1e-11  # of the coordinates; the samples of a smaller one would suffer from rounding
_SMALLEST_UNIT = 1e-100  # keeps the square of a peak in range, if only its far tail was sampled at first
ERROR_PER_MISFIT = 0.05  # is about the most at a jump, and elsewhere the rule errs far less


class Projection(NamedTuple):
    """Π₀ f, and the rest of f, in a `unit` that keeps their squares in range."""

    means: np.ndarray  # of f times each basis function, by cell
    details: np.ndarray  # the mean of (Πₗ₊₁ f − Πₗ f)², by level and cell
    unit: float

    def over(self, unit: float) -> "Projection":
        """The same in another unit."""
        factor = self.unit / unit
        return Projection(factor * self.means, factor**2 * self.details, unit)


class _Rule(NamedTuple):
    """The tables of one element. *Moments* are the means of f times polynomials that are orthonormal on a piece."""

    points: np.ndarray  # barycentric: Gauss's, and then the probes
    weights: np.ndarray  # They are zero at the probes.
    orthonormal: np.ndarray  # by point and polynomial
    to_means: np.ndarray  # takes moments to the means of f times the basis functions
    misfit: np.ndarray  # takes the samples to their distances from a polynomial of high degree
    children: np.ndarray  # the barycentric corners of each child of a piece
    restrictions: np.ndarray  # by child: each polynomial of the parent, in those of the child


class _Level(NamedTuple):
    """The pieces of one level. The children of a piece follow each other on the next."""

    cells: np.ndarray
    moments: np.ndarray
    rests: np.ndarray  # the mean square of f minus its projection
    misfits: np.ndarray
    magnitudes: np.ndarray  # the mean of |f|


def project(space: Space, f: Field, tol: float) -> Projection:
    """The errors of its integrals add up to about `tol` times ∫ |f|, unless that takes more than `_MOST_PIECES`."""
    mesh = space.mesh
    rule = _rule_of(mesh.dim, space.degree)
    if fields.is_on(f, mesh):
        values = fields.on_cells(f, rule.points)
    elif callable(f):
        unit = _unit_of(fields.sampled("f", f, rule.points[0] @ mesh.points[mesh.cells], or_complex=True))
        return _gathered(rule, *_subdivided(space, rule, f, tol, unit), unit)
    else:
        values = fields.at_vertices("f", f, mesh, mesh.cells, or_complex=True) @ rule.points.T
    unit = _unit_of(values)
    return _gathered(rule, [_measured(rule, np.arange(len(mesh.cells)), values / unit)], [], unit)


def _unit_of(samples: np.ndarray) -> float:
    """The largest sample. That may be from the far tail of a peak, so there is a limit below."""
    largest = float(np.abs(samples).max())
    return max(largest, _SMALLEST_UNIT) if largest else 1.0


def _subdivided(
    space: Space, rule: _Rule, f: Callable[[np.ndarray], ArrayLike], tol: float, unit: float
) -> tuple[list[_Level], list[np.ndarray]]:
    """The levels, and the pieces of each that are cut for the next."""
    mesh = space.mesh
    count = len(rule.children)
    corners = mesh.points[mesh.cells]
    shares = volumes_of(mesh) / mesh.measure
    room = measures.heights(mesh).min(axis=1) / np.abs(corners).max(axis=(1, 2))
    levels = [_sampled(rule, f, unit, np.arange(len(corners)), corners)]
    cuts: list[np.ndarray] = []
    magnitude = shares @ levels[0].magnitudes
    change = np.inf
    while True:
        level = levels[-1]
        sizes = shares[level.cells] / count ** len(cuts)
        is_cut = sizes > 1 / _FEWEST_PIECES
        if is_cut.any() or change > tol * magnitude:
            is_cut |= ~_negligible(ERROR_PER_MISFIT * sizes * level.misfits, tol * magnitude / 2)
        cut = np.flatnonzero(is_cut & (room[level.cells] > _SMALLEST_PIECE * 2 ** len(cuts)))
        if not 0 < count * len(cut) <= _MOST_PIECES:
            return levels, cuts
        corners = (rule.children @ corners[cut, None]).reshape(-1, *corners.shape[1:])
        finer = _sampled(rule, f, unit, np.repeat(level.cells[cut], count), corners)
        levels.append(finer)
        cuts.append(cut)

        magnitude += sizes[cut] @ (finer.magnitudes.reshape(-1, count).mean(axis=1) - level.magnitudes[cut])
        changes = sizes[cut] * (
            (_joined(rule, finer.moments) - level.moments[cut]) @ rule.to_means[:, : mesh.dim + 1]
        ).sum(axis=1)
        # The errors along a jump mostly cancel, unless it runs parallel to the edges. And the two rules may agree by
        # chance, which the misfits still tell.
        by_chance = ERROR_PER_MISFIT * np.linalg.norm(sizes[cut] * level.misfits[cut])
        change = abs(changes.sum()) + max(np.linalg.norm(changes), by_chance)


def _negligible(errors: np.ndarray, allowance: float) -> np.ndarray:
    """Marks the smallest errors, as many as stay within the allowance together."""
    order = errors.argsort()
    is_negligible = np.empty(len(errors), bool)
    is_negligible[order] = np.cumsum(errors[order]) <= allowance
    return is_negligible


def _sampled(
    rule: _Rule, f: Callable[[np.ndarray], ArrayLike], unit: float, cells: np.ndarray, corners: np.ndarray
) -> _Level:
    parts = []
    for first in range(0, len(cells), _PIECES_PER_CALL):
        some = slice(first, first + _PIECES_PER_CALL)
        points = (rule.points @ corners[some]).reshape(-1, corners.shape[2])
        values = fields.sampled("f", f, points, or_complex=True).reshape(-1, len(rule.points))
        parts.append(_measured(rule, cells[some], values / unit))
    return _Level(*map(np.concatenate, zip(*parts, strict=True)))


def _measured(rule: _Rule, cells: np.ndarray, values: np.ndarray) -> _Level:
    moments = values @ (rule.weights[:, None] * rule.orthonormal)
    rests = np.abs(values - moments @ rule.orthonormal.T) ** 2 @ rule.weights
    return _Level(cells, moments, rests, np.abs(values @ rule.misfit).max(axis=1), np.abs(values) @ rule.weights)


def _joined(rule: _Rule, moments: np.ndarray) -> np.ndarray:
    """The moments of pieces, from those of their children."""
    count, size, _ = rule.restrictions.shape
    return moments.reshape(-1, count * size) @ rule.restrictions.reshape(-1, size) / count


def _gathered(rule: _Rule, levels: list[_Level], cuts: list[np.ndarray], unit: float) -> Projection:
    """Passes the moments up from the finest level, and notes what each step loses."""
    count, size, _ = rule.restrictions.shape
    for level, finer, cut in reversed(list(zip(levels, levels[1:], cuts, strict=False))):
        level.moments[cut] = _joined(rule, finer.moments)
        lost = finer.moments.reshape(-1, count * size) - level.moments[cut] @ rule.restrictions.reshape(-1, size).T
        level.rests[cut] = (np.abs(lost) ** 2).sum(axis=1) / count
    cells = len(levels[0].cells)
    details = [np.bincount(level.cells, level.rests, cells) / count**depth for depth, level in enumerate(levels)]
    return Projection(levels[0].moments @ rule.to_means, np.array(details), unit)


@cache
def _rule_of(dim: int, degree: int) -> _Rule:
    element = element_of(dim, degree)
    gauss, weights = simplex_rule(dim, _POINTS_PER_AXIS[degree])
    corners = np.eye(dim + 1)
    points = np.vstack([gauss, corners + PROBE_INSET * (1 - (dim + 1) * corners)])
    weights = np.append(weights, np.zeros(dim + 1))
    to_means = np.linalg.cholesky(element.mass).T
    normalizer = np.linalg.inv(to_means)
    orthonormal = element.basis(points) @ normalizer
    span, _ = np.linalg.qr(monomial_values(monomials(dim, _POINTS_PER_AXIS[degree] - 1), points))
    nodes = np.vstack([corners, [(first + second) / 2 for first, second in combinations(corners, 2)]])
    children = nodes[refinement.CHILDREN[dim]]
    restrictions = (weights * orthonormal.T) @ element.basis(points @ children) @ normalizer
    return _Rule(points, weights, orthonormal, to_means, np.eye(len(points)) - span @ span.T, children, restrictions)
