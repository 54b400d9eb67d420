"""The `Team` of several ranks, each of which assembles and keeps its own share of an H²-matrix."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from ..._support import checks, memory, runtime
from ...assembly import matrices
from ...assembly.budget import MatrixBudget
from ...assembly.tables import computed_on_demand
from ...kernels import Kernel
from ...operator import NonlocalOperator
from ...space.space import Space
from ..backends import Iterative
from ..multigrid import Multigrid
from ..rows import Rows
from ..team import LARGEST_DENSE, Team, partition_for_solving
from . import assembly
from .halo import SparseRows, gathered
from .matrix import H2Rows
from .multigrid import SpreadMultigrid
from .ranks import Ranks, import_mpi
from .shares import Shares
from .views import PatchEntries


@contextmanager
def together(comm: Any) -> Iterator[Team]:
    """The team of a communicator, or of none, for a block that ends on all its ranks with an exception, or on none.

    The command passes the team that it has already.
    """
    if comm is None or isinstance(comm, Team):
        yield comm or Team()
        return
    if not isinstance(comm, import_mpi().Intracomm):
        raise TypeError(f"comm must be an intracommunicator of mpi4py, such as MPI.COMM_WORLD, not {comm!r}")
    if not comm:
        raise ValueError("comm is MPI.COMM_NULL on this rank; make this call on the ranks of the communicator alone")
    if comm.size == 1:
        yield Team()
        return
    team = SpreadTeam(comm)
    try:
        with team.attempt():
            threads, neighbours = team.fair_shares()
            with runtime.thread_limit(threads), memory.shared_among(neighbours), runtime.listening(team.listen):
                yield team
    finally:
        team.close()


class SpreadTeam(Ranks, Team):
    """Its exchanges are those of `Ranks`."""

    def figures(self) -> dict[str, object]:
        return {"toolkit": "builtin", "ranks": self.size}

    def fitting_format(self, size: float, dim: int, format: str, *, largest_dense: float = LARGEST_DENSE) -> str:
        if checks.choice("format", format, ("auto", *matrices.FORMATS)) not in ("auto", "h2"):
            raise ValueError(f"format={format!r} cannot be spread over {self.size} ranks; use 'h2' or 'auto'")
        what = f"each share of a matrix of {size:,.0f} unknowns, even compressed,"
        memory.require(size * matrices.FEWEST_BYTES["h2"][dim] / self.size, what, "use a coarser mesh or more ranks")
        return "h2"

    def compressed(self, operator: NonlocalOperator, format: str, budget: MatrixBudget, *, progress: bool) -> Iterative:
        space = operator.space
        # The built-in traversal gives the same trees as h2tools, sooner.
        partition = partition_for_solving(operator, toolkit="builtin")
        tree = partition.trees
        shares = Shares(tree, self.size, computed_on_demand(space))
        self.require_same(mesh=np.concatenate([tree.order, tree.far.ravel(), shares.cuts]))
        rows = SpreadRows(self, shares.node_owners())

        entries = PatchEntries(space, operator.kernel, budget.entries)
        is_zero = matrices.zero_blocks(space, operator.kernel, partition)
        target = matrices.nesting_target(space, operator.kernel, budget, is_zero)
        job = assembly.SpreadJob(entries, partition, target, progress)
        piece, diagonal = assembly.assemble(self, shares, job)
        matrices.warn_of_thin_cells(max(self.each(entries.rounding)), budget.tolerable_rounding)
        return Iterative(operator, H2Rows(self, shares, piece), diagonal[tree.order.argsort()], rows)


class SpreadRows(Rows):
    """The rows of the unknowns that this rank owns, in their order. `owners` has the rank of each unknown."""

    def __init__(self, team: Ranks, owners: np.ndarray) -> None:
        self._team = team
        self.owners = owners
        self._own = np.flatnonzero(owners == team.rank)

    def own(self, x: np.ndarray) -> np.ndarray:
        return x[self._own]

    def whole(self, x: np.ndarray) -> np.ndarray:
        return gathered(self._team, self.owners, x)

    def total(self, value: Any) -> Any:
        return self._team.total(value)

    def places(self, unknowns: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.isin(self._own, unknowns))

    def sparse(self, matrix: csr_array) -> LinearOperator:
        rows = SparseRows(self._team, "sparse term", matrix[self._own], self.owners)
        return LinearOperator(
            (len(self._own), len(self._own)), rows.__matmul__, matmat=rows.__matmul__, dtype=matrix.dtype
        )

    def multigrid(self, space: Space, kernel: Kernel, unknowns: np.ndarray) -> Multigrid:
        return SpreadMultigrid(self._team, space, kernel, self.owners[unknowns])

    def map(self, pool: Executor, work: Callable[[np.ndarray], np.ndarray], vectors: Iterable) -> list[np.ndarray]:
        """Exchanges must come from one thread."""
        return [work(x) for x in vectors]
