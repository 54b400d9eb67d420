"""`System` on several ranks, each of which assembles and keeps its own share of the H²-matrix."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ...assembly import budget, matrices
from ...assembly.tables import computed_on_demand
from ...laplacian import FractionalLaplacian, space_of
from ...matrix.trees.partition import trees_of
from ...space.space import Space
from ..multigrid import Multigrid
from ..rows import Rows
from ..system import System
from . import assembly
from .halo import SparseRows, gathered
from .matrix import H2Rows
from .multigrid import SpreadMultigrid
from .shares import Shares
from .team import Team
from .views import Entries


def require_same_operator(team: Team, space: Space, s: float) -> None:
    """Raises on all ranks unless they have the same mesh, order and degree."""
    team.require_same(mesh=space.mesh.cells, points=space.mesh.points, s=s, degree=space.degree)


class SpreadSystem(System):
    """All ranks must call the same methods together."""

    def __init__(self, team: Team, operator: FractionalLaplacian, tol: float, *, progress: bool) -> None:
        self._team = team
        super().__init__(operator, tol, "h2", progress=progress)

    def toarray(self) -> np.ndarray:
        return self.product(np.eye(self.space.size))

    def _assemble(self, bound: float) -> None:
        smoothness = budget.smoothness(self.space.dim, self._operator.s)
        self._A, self.diagonal, owners = assemble(self._team, self._operator, bound, smoothness, self._progress)
        self._rows = SpreadRows(self._team, owners)


class SpreadRows(Rows):
    """The rows of the unknowns that this rank owns, in their order. `owners` has the rank of each unknown."""

    is_spread = True

    def __init__(self, team: Team, owners: np.ndarray) -> None:
        self._team = team
        self._owners = owners
        self._own = np.flatnonzero(owners == team.rank)

    def own(self, x: np.ndarray) -> np.ndarray:
        return x[self._own]

    def whole(self, x: np.ndarray) -> np.ndarray:
        return gathered(self._team, self._owners, x)

    def total(self, value: float) -> float:
        return self._team.total(value)

    def places(self, unknowns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self._own, unknowns))

    def sparse(self, matrix: csr_array) -> LinearOperator:
        rows = SparseRows(self._team, "sparse term", matrix[self._own], self._owners)
        return LinearOperator(
            (len(self._own), len(self._own)), rows.__matmul__, matmat=rows.__matmul__, dtype=matrix.dtype
        )

    def multigrid(self, space: Space, s: float, unknowns: np.ndarray) -> Multigrid:
        return SpreadMultigrid(self._team, space, s, self._owners[unknowns])


def assemble(
    team: Team,
    operator: FractionalLaplacian,
    bound: float,
    smoothness: float,
    progress: bool,  # noqa: FBT001
) -> tuple[H2Rows, np.ndarray, np.ndarray]:
    """This rank's rows of the H²-matrix, the whole diagonal, and the owner of each unknown.

    `bound` and `smoothness` are those of `budget.for_matrix`.
    """
    space = space_of(operator)
    # The built-in traversal gives the same trees as h2tools, sooner.
    partition = operator.partition(toolkit="builtin")
    tree = trees_of(partition)
    shares = Shares(tree, team.size, computed_on_demand(space))
    team.require_same(mesh=np.concatenate([tree.order, tree.far.ravel(), shares.cuts]))
    owners = shares.node_owners()

    tolerances = budget.for_matrix("h2", space.size, space.dim, operator.s, bound, smoothness, space.degree)
    entries = Entries(space, operator.s, tolerances.entries)
    job = assembly.Job(entries, partition, matrices.nesting_target(space, tolerances), progress)
    piece, diagonal = assembly.assemble(team, shares, job)
    matrices.warn_of_thin_cells(max(team.each(entries.rounding)), tolerances.tolerable_rounding)
    return H2Rows(team, shares, piece), diagonal[tree.order.argsort()], owners
