"""The null space of a regional operator with a free boundary: the coefficients z of the constant 1.

An assembled matrix meets A z = 0 only to its tolerance, and a solution may be nearly constant. So A is replaced by
Pᵀ A P, with P = I − z dᵀ / (zᵀ d) and d = D z. That is an orthogonal projection for the scaled matrix, and so raises no
error. Mass is then conserved, and the least λ that matters is the second eigenvalue.

A + S is singular or nearly so, if S is small. Then the constant part of a solution is found first, from the sum of all
equations, and conjugate gradients work on the rest.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree

from ..kernels import Kernel
from ..mesh import measures
from ..space.space import Space
from .gradients import Iterate, Preconditioner, Start
from .rows import Rows
from .solver import Solver

_TILT = np.array([1.0, 0.61, 0.37])  # of the first guess of a mode, which no symmetry of a domain should cancel
_BEND = 0.3


def without_constants(matrix: LinearOperator, z: np.ndarray, diagonal: np.ndarray, rows: Rows) -> LinearOperator:
    """Pᵀ A P, on the rows that this process holds."""
    d = rows.own(mean_weights(z, diagonal))
    z = rows.own(z)

    def product(x: np.ndarray) -> np.ndarray:
        image = matrix @ (x - np.multiply.outer(z, rows.total(d @ x)))
        return image - np.multiply.outer(d, rows.total(z @ image))

    return LinearOperator(matrix.shape, matvec=product, matmat=product, dtype=float)


def remove_constants(A: np.ndarray, z: np.ndarray) -> None:
    """A ← Pᵀ A P, which is A − d vᵀ − v dᵀ for v = A z − (zᵀ A z / 2) d."""
    d = mean_weights(z, A.diagonal())
    image = A @ z
    v = image - (z @ image / 2) * d
    for row, first, second in zip(A, d, v, strict=True):
        row -= first * v + second * d


def mean_weights(z: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """d / (zᵀ d). Its product with x is the multiple of z that P takes from x."""
    d = z * diagonal / diagonal.max()
    return d / d.sum()


def first_mode(space: Space) -> np.ndarray:
    """A smooth function that has a part along the slowest modes."""
    x = space.peaks()
    x = (x - x.mean(axis=0)) / measures.diameter(space.mesh)
    return space.coefficients(x @ _TILT[: space.dim] + _BEND * (x**2).sum(axis=1))


def require_one_piece(space: Space, kernel: Kernel) -> None:
    """Refuses parts that the kernel does not join. Each would have a constant of its own."""
    mesh = space.mesh
    if kernel.reach >= measures.diameter(mesh):
        return
    hats = Space(mesh, is_free=True)
    count, labels = connected_components(hats.mass(), directed=False)
    if count == 1:
        return
    is_outer = hats.is_on_boundary()
    # Two facets may be closer than their vertices, by up to their length.
    slack = np.ptp(mesh.points[mesh.facets.boundary()], axis=1).sum(axis=1).max() if kernel.reach else 0.0
    links = labels[is_outer][KDTree(hats.peaks()[is_outer]).query_pairs(kernel.reach + slack, output_type="ndarray")]
    joined = np.zeros((count, count), bool)
    joined[tuple(links.T)] = kernel.reach > 0
    count, _ = connected_components(joined, directed=False)
    if count > 1:
        raise ValueError(
            f"the mesh falls into {count} parts that {kernel!r} does not join, since they lie beyond its reach; solve "
            "on each part by itself"
        )


@dataclass
class DeflatedSolver(Solver):
    """For a semidefinite S. `inverse` need only be right where wᵀ x = 0.

    w is S z. If S is zero, it is a multiple of M z instead, and a load whose integral is zero gets the x of mean zero.
    """

    z: np.ndarray
    w: np.ndarray

    def __call__(self, b: np.ndarray, tol: float, start: Start | None = None, *, progress: bool = False) -> Iterate:
        x, residual = start or Start(np.zeros_like(b), b)
        level = (self.z @ residual) / (self.z @ self.w)
        found = super().__call__(b, tol, Start(x + level * self.z, residual - level * self.w), progress=progress)
        return found._replace(image=None)

    def _preconditioner(self) -> Preconditioner:
        total = self.rows.total
        z = self.rows.own(self.z)
        w = self.rows.own(self.w / (self.z @ self.w))

        def deflated(r: np.ndarray) -> np.ndarray:
            x = self.inverse(r - total(z @ r) * w)
            return x - total(w @ x) * z

        return deflated
