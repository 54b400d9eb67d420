"""Which rows of the vectors and matrices this process holds during an iteration."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ..space.space import Space
from .multigrid import Multigrid


class Rows:
    """A single process holds all rows. `distributed.system.SpreadRows` does the same for the share of one rank."""

    is_spread = False

    def own(self, x: np.ndarray) -> np.ndarray:
        """This process's rows of a whole vector."""
        return x

    def whole(self, x: np.ndarray) -> np.ndarray:
        """The whole vector, from the rows of each process."""
        return x

    def total(self, value: float) -> float:
        """The sum of a number over the processes."""
        return np.float64(value)

    def places(self, unknowns: np.ndarray) -> np.ndarray:
        """Where this process's share of some increasing unknowns stands among its rows."""
        return unknowns

    def sparse(self, matrix: csr_array) -> LinearOperator:
        """A whole sparse matrix, as an operator that takes and gives this process's rows."""
        return aslinearoperator(matrix)

    def multigrid(self, space: Space, s: float, unknowns: np.ndarray) -> Multigrid:
        """The preconditioner's hierarchy for a subspace, which has these `unknowns` of the whole space."""
        return Multigrid(space, s)
