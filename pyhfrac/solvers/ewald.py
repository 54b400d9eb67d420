"""`System` with the product of `assembly/ewald/`, whose error does not depend on λ. So it is never assembled again."""

from .._support import runtime
from ..assembly import budget
from ..assembly.ewald.matrix import EwaldMatrix
from ..assembly.ewald.plan import Plan
from ..laplacian import FractionalLaplacian
from .multigrid import Multigrid
from .preconditioners import Preconditioners
from .system import System


class EwaldSystem(System):
    """Its `diagonal` is an estimate, which serves as well to scale the equations."""

    def __init__(self, operator: FractionalLaplacian, plan: Plan, *, progress: bool) -> None:
        self._plan = plan
        super().__init__(operator, plan.tol, "auto", progress=progress)

    @property
    def rounding(self) -> float:
        """The tolerances of this method are far above it. So a guess of λ will do, which saves a solve."""
        guess = budget.lowest_eigenvalue_guess(self.space.size, self.space.dim, self._operator.s)
        return budget.MATRIX_ROUNDING / guess

    def _assemble_for_solutions(self, tol: float) -> None:
        s = self._operator.s
        with runtime.workers() as pool:
            # The set-up of the multigrid takes one thread, so the assembly runs beside it, if there is another.
            multigrid = pool.submit(Multigrid, self.space, s)
            if runtime.threads() == 1:
                multigrid.result()
            self._A = EwaldMatrix(self._plan, pool, progress=self._progress)
        del self._plan
        self.diagonal = self._A.diagonal()
        self._preconditioners = Preconditioners(self.space, s, self._A, self.diagonal, self._rows, _in_place=False)
        self._preconditioners.multigrid = multigrid.result()
        self.plain = self._new_solver(None, None)
