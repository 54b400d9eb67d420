"""Point sources, f = Σ wₖ δ(x − xₖ)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..._support import checks
from ..space import Space
from .evaluation import Evaluation

_LEVELS = 60  # of halving, beyond which no double tells two points apart


class Dirac:
    """The result of `dirac`."""

    def __init__(self, points: np.ndarray, weights: np.ndarray) -> None:
        self._points = points
        self._weights = weights

    def means(self, space: Space) -> np.ndarray:
        """The mean of f times each basis function, by cell."""
        cells, barycentric, densities = self._densities(space)
        result = np.zeros(space.nodes.of_cell.shape, densities.dtype)
        np.add.at(result, cells, densities[:, None] * space.element.basis(barycentric))
        return result

    def details(self, space: Space, unit: float) -> np.ndarray:
        """In 1D, the mean square of what each level of halving adds to the projection of f / `unit`, by level and cell.

        The frequencies from k to 2k hold k / π of the square of a point source. Halving a piece T with n functions adds
        those from k = 2n / |T| on. They are shared by the two pieces that lie within their own lengths of the point.
        """
        lengths = space.mesh.volumes
        ends = space.mesh.points[space.mesh.cells, 0]
        halvings = 2.0 ** np.arange(_LEVELS)[:, None]
        squares = np.zeros((_LEVELS, len(lengths)))
        for x, weight in np.broadcast(self._points.ravel(), self._weights):
            gaps = np.maximum(ends.min(axis=1) - x, x - ends.max(axis=1))
            near = np.flatnonzero(gaps < lengths)
            squares[:, near] += (halvings * gaps[near] < lengths[near]) * np.abs(weight / unit / lengths[near]) ** 2
        return space.nodes.of_cell.shape[1] / np.pi * halvings * squares

    def _densities(self, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cell of each point, its coordinates there, and its weight over the cell's volume."""
        given = self._points
        points = given.reshape(-1, 1) if space.dim == 1 and given.ndim < 2 else np.atleast_2d(given)
        if points.shape[1] != space.dim:
            raise ValueError(f"the points of dirac must have shape (n, {space.dim}), not {given.shape}")
        if self._weights.shape not in ((), (len(points),)):
            raise ValueError(
                f"the weights of dirac must be a number or one for each of {len(points)} points, not of shape "
                f"{self._weights.shape}"
            )
        found, cells, barycentric = Evaluation(space, is_mapped=True).locate(points)
        if len(found) < len(points):
            lost = np.setdiff1d(np.arange(len(points)), found)[0]
            raise ValueError(f"the point {checks.point_text(points[lost], 6)} of dirac lies outside the domain")
        return cells, barycentric, self._weights / space.mesh.volumes[cells]

    def __repr__(self) -> str:
        return f"dirac({self._points.tolist()}, {self._weights.tolist()})"


def dirac(points: ArrayLike, weights: ArrayLike = 1.0) -> Dirac:
    """Return point sources, which stand for the `f` of `solve`, `evolve` or `FractionalLaplacian.load`.

    Their solution has a finite energy only in 1D and for s > ½. Elsewhere `accuracy` and `estimate` are refused.

    Parameters
    ----------
    points : (n, d) or (d,) array_like
        The places, within the domain. In 1D the last axis may be left out.
    weights : float or (n,) array_like, optional
        The integral of each source, which may be complex.

    Examples
    --------
    >>> u = hf.solve(hf.meshes.interval(0.01), s=0.75, f=hf.dirac(0.0))
    >>> print(f"{u(0.5):.2f}")
    0.36
    """
    places = np.array(checks.real_array("points", points))
    if places.ndim > 2 or places.size == 0:
        raise ValueError(f"points must have shape (n, d), with one point or more, not {places.shape}")
    return Dirac(places, np.array(checks.real_array("weights", weights, or_complex=True)))
