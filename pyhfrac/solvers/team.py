"""Who works on a problem. One process is a team of one rank, and `distributed/team.py` has the team of several.

A problem calls the same methods in the same order on every rank, and never asks how many there are.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import numpy as np

from .._support import checks
from ..assembly import matrices
from ..assembly.budget import MatrixBudget
from ..matrix.trees.partition import Partition
from ..matrix.trees.toolkit import has_h2tools
from ..mesh import measures
from ..operator import NonlocalOperator
from .backends import Backend, Iterative
from .rows import Rows

Parcel = TypeVar("Parcel")

LARGEST_DENSE = 1500  # unknowns; dense and H² take about equally long here

_TELLING_FREQUENCIES = np.array([1.0, 3.0, 10.0])  # over the diameter; different kernels differ in their symbols there

# On tetrahedra of a higher degree, many supports overlap, and the usual partition leaves eight times the close entries
# in near blocks. This one takes less than half of that memory.
_CROWDED_ETA = 16.0
_CROWDED_LEAF_SIZE = 32


def partition_for_solving(operator: NonlocalOperator, toolkit: str = "auto") -> Partition:
    if operator.space.dim == 3 and operator.degree > 1:
        return operator.partition(_CROWDED_ETA, _CROWDED_LEAF_SIZE, toolkit)
    return operator.partition(toolkit=toolkit)


class Team:
    """This process alone."""

    rank = 0
    size = 1

    @property
    def is_first(self) -> bool:
        """Whether this rank speaks and writes for all."""
        return self.rank == 0

    def figures(self) -> dict[str, object]:
        """What a report says of the team."""
        return {"toolkit": "h2tools" if has_h2tools() else "builtin"}

    def attempt(self) -> AbstractContextManager[None]:
        """A block that ends on all ranks with an exception, or on none. After either, the team can go on."""
        return nullcontext()

    def total(self, value: Any) -> Any:
        """The sum over the ranks, of a number or an array."""
        return value

    def each(self, parcel: Parcel) -> list[Parcel]:
        """The parcel of each rank, on every rank."""
        return [parcel]

    def from_first(self, job: Callable[[], Parcel]) -> Parcel:
        """The result of a job that the first rank does for all, since the others might round differently."""
        return self.each([job()] if self.is_first else [])[0][0]

    def share(self, count: int) -> np.ndarray:
        """This rank's run of so many items."""
        return np.array_split(np.arange(count), self.size)[self.rank]

    def require_same(self, **arguments: Any) -> None:
        """Raises on all ranks unless they pass the same. A function stands for its result, which may be costly."""

    def require_same_operator(self, operator: NonlocalOperator) -> None:
        """Raises on all ranks unless they have the same mesh, kernel and degree."""
        mesh = operator.mesh

        def symbol() -> np.ndarray:
            return np.log(operator.kernel.smooth_symbol(_TELLING_FREQUENCIES / measures.diameter(mesh), mesh.dim))

        self.require_same(mesh=mesh.cells, points=mesh.points, degree=operator.degree)
        self.require_same(s=operator.kernel.order, kernel=symbol)
        self.require_same(regional=(operator.kernel.is_regional, operator.kernel.is_free))

    def fitting_format(self, size: float, dim: int, format: str, *, largest_dense: float = LARGEST_DENSE) -> str:
        """The format for so many unknowns. Raises `MemoryError` if it cannot fit.

        "auto" is left where `new_system` must still choose between H² and Ewald's method, which take like memory.
        """
        if checks.choice("format", format, ("auto", *matrices.FORMATS)) == "auto" and size <= largest_dense:
            format = "dense"
        matrices.require_room_for_matrix(size, dim, "h2" if format == "auto" else format)
        return format

    def compressed(self, operator: NonlocalOperator, format: str, budget: MatrixBudget, *, progress: bool) -> Backend:
        """A in the format "h" or "h2"."""
        partition = partition_for_solving(operator)
        A = matrices.compressed(operator.space, operator.kernel, format, budget, partition, progress=progress)
        return Iterative(operator, A, A.diagonal().copy(), Rows())
