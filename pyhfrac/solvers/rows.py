"""Which rows of the vectors and matrices this process holds during an iteration."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..kernels import Kernel
from ..space.space import Space
from .multigrid import Multigrid


class Rows:
    """A single process holds all rows. `distributed.team.SpreadRows` does the same for the share of one rank."""

    def own(self, x: np.ndarray) -> np.ndarray:
        """This process's rows of a whole vector."""
        return x

    def whole(self, x: np.ndarray) -> np.ndarray:
        """The whole vector, from the rows of each process."""
        return x

    def total(self, value: Any) -> Any:
        """The sum of a number or an array over the processes."""
        return np.asarray(value)[()]

    def places(self, unknowns: np.ndarray) -> np.ndarray:
        """Where this process's share of some increasing unknowns stands among its rows."""
        return unknowns

    def sparse(self, matrix: csr_array) -> LinearOperator:
        """A whole sparse matrix, as an operator that takes and gives this process's rows."""
        return aslinearoperator(matrix)

    def multigrid(self, space: Space, kernel: Kernel, unknowns: np.ndarray) -> Multigrid:
        """The preconditioner's hierarchy for a subspace, which has these `unknowns` of the whole space."""
        return Multigrid(space, kernel)

    def map(self, pool: Executor, work: Callable[[np.ndarray], np.ndarray], vectors: Iterable) -> list[np.ndarray]:
        """The results of work that multiplies or preconditions, for each of some vectors."""
        return list(pool.map(work, vectors))
