"""The rank study of Karkulik and Melenk (2019): ‖A⁻¹ − B‖₂ as a function of the rank r of B's far blocks.

Their theorem bounds the error of the best B by C exp(−b r^(1/(d+2))). In 2D they observe exp(−10 r^(1/3)). They
have no experiment in 3D, so there rates and plots are in the theorem's r^(1/5).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._support import checks, output, runtime
from ..assembly.budget import SMALLEST_TOL
from ..kernels import Kernel
from ..kernels.constructors import chosen_kernel
from ..matrix import dense, norms
from ..matrix.arithmetic import errors
from ..matrix.arithmetic.factorization import cholesky, lu
from ..matrix.arithmetic.inversion import inverse
from ..matrix.h import compression
from ..matrix.h.compressed import CompressedMatrix
from ..matrix.h.matrix import HMatrix
from ..matrix.trees.partition import Partition
from ..mesh.mesh import Mesh, require_mesh
from ..operator import NonlocalOperator
from . import plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANKS = (1, 2, 4, 8, 12, 16, 20, 27)
METHODS = {
    "svd": "best inverse (SVD)",
    "arithmetic": "computed inverse",
    "lu": "LU factors",
    "h2": "H² inverse",
    "skeleton": "factors of H²",
}
USUAL_METHODS = ("svd", "arithmetic", "lu")
LARGEST_DENSE = 12_000  # unknowns
LARGEST_DENSE_3D = 20_000  # Compression pays off later there.

_METHODS_BY_FORMAT = {"h": ("arithmetic", "lu", "h2"), "h2": ("skeleton",)}  # of A
_ENTRY_TOL_3D = 1e-9  # below the errors that the usual ranks reach
_FLOOR = 3e-14  # of ‖A⁻¹‖₂: below it, an error is rounding
_EXPONENTS = [k / 100 for k in range(5, 151)]
_STYLES = {"svd": "C0o-", "arithmetic": "C1x--", "lu": "C4s-", "h2": "C5^-", "skeleton": "C2D-"}


class Measurement(NamedTuple):
    """The result of one method at one rank.

    Attributes
    ----------
    method : str
        One of "svd", "arithmetic", "lu", "h2" and "skeleton".
    rank : int
        The largest rank of a far block, or for "h2" and "skeleton" of a cluster basis.
    error : Estimate
        ‖A⁻¹ − B‖₂.
    nbytes : int
        The memory of B, or of the factors.
    """

    method: str
    rank: int
    error: norms.Estimate
    nbytes: int


Record = Callable[[Measurement], None]


@dataclass(frozen=True)
class RankStudy:
    """The result of `rank_study`.

    Attributes
    ----------
    kernel : Kernel
        That of the operator.
    partition : Partition
        The blocks of all the matrices.
    inverse_norm : float
        ‖A⁻¹‖₂.
    measurements : list of Measurement
        One for each method and rank.
    notes : list of str
        What was left out, and why.
    """

    kernel: Kernel
    partition: Partition
    inverse_norm: float
    measurements: list[Measurement]
    notes: list[str]

    @property
    def s(self) -> float:
        """The order of the kernel."""
        return self.kernel.order

    def curves(self) -> dict[str, list[Measurement]]:
        """Return the measurements of each method."""
        methods = dict.fromkeys(point.method for point in self.measurements)
        return {method: [point for point in self.measurements if point.method == method] for method in methods}

    @property
    def root(self) -> int:
        """Rates and plots are in r^(1/root). The root is 3, and 5 in 3D."""
        return 5 if self.partition.nodes.shape[1] == 3 else 3

    def rate(self, method: str, exponent: float | None = None) -> float | None:
        """Fit C exp(−b r^exponent) to the errors of one method, by least squares, and return b.

        Parameters
        ----------
        method : str
        exponent : float, optional
            The default is 1 / `root`.

        Returns
        -------
        float or None
            None if fewer than two errors are above rounding.
        """
        ranks, logs = self._above_rounding(method)
        if len(ranks) < 2:
            return None
        slope, _ = np.polyfit(ranks ** (1 / self.root if exponent is None else exponent), logs, 1)
        return -float(slope)

    def exponent(self, method: str) -> float | None:
        """Return the exponent, from 0.05 to 1.5, whose fit is best. That needs four errors above rounding."""
        ranks, logs = self._above_rounding(method)
        if len(ranks) < 4:
            return None

        def misfit(exponent: float) -> float:
            return np.polyfit(ranks**exponent, logs, 1, full=True)[1].sum()

        return min(_EXPONENTS, key=misfit)

    def _above_rounding(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        """The ranks, and the logarithms of their errors."""
        points = [point for point in self.curves()[method] if point.error.lower > _FLOOR * self.inverse_norm]
        return np.array([point.rank for point in points]), np.log([point.error.value for point in points])

    def save_csv(self, path: output.FilePath) -> None:
        """Write a table with the columns method, rank, error, lower, upper and bytes."""
        rows = [
            [method, rank, error.value, error.lower, error.upper, nbytes]
            for method, rank, error, nbytes in self.measurements
        ]
        output.write_csv(path, ["method", "rank", "error", "lower", "upper", "bytes"], rows)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors over r^(1/root), beside the paper's reference curve if it has one, and return the axes."""
        ax = plots.draw_errors(self._lines(lambda point: point.rank ** (1 / self.root)), ax)
        if self.root == 3:
            plots.draw_reference(ax, [point.rank for point in self.measurements])
        else:
            plots.label_ranks(ax, self.root)
        return ax

    def plot_memory(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors over the memory that they take, and return the axes."""
        ax = plots.draw_errors(self._lines(lambda point: point.nbytes / 1e6), ax)
        ax.set_xlabel("memory in MB")
        return ax

    def _lines(self, position: Callable[[Measurement], float]) -> list[plots.Curve]:
        return [
            plots.Curve(METHODS[method], _STYLES[method], list(map(position, points)), [p.error.value for p in points])
            for method, points in self.curves().items()
        ]


def rank_study(
    mesh: Mesh,
    s: float | None = None,
    ranks: Iterable[int] = RANKS,
    *,
    kernel: Kernel | None = None,
    degree: int = 1,
    methods: Iterable[str] = USUAL_METHODS,
    eta: float = 2.0,
    leaf_size: int = 20,
    tol: float | None = None,
    progress: bool = False,
) -> RankStudy:
    """Measure ‖A⁻¹ − B‖₂ for approximate inverses B of each rank, as Karkulik and Melenk (2019) do.

    Parameters
    ----------
    mesh : Mesh
    s : float
        The order, strictly between 0 and 1.
    ranks : iterable of int, optional
    kernel : Kernel, optional
        One from `pyhfrac.kernels`, whose operator takes the place of (−Δ)^s. Exactly one of `s` and `kernel` is given.
    degree : int, optional
        The polynomial degree of the elements: 1, 2 or 3, and at most 2 in 3D.
    methods : iterable of str, optional
        "svd" is the best approximation of each block of the dense inverse. It is left out, with a note, if that is too
        large. "arithmetic" is `inverse`, "lu" is the inverse of the factors from `lu`, and "h2" is `inverse` as an
        H²-matrix. "skeleton" is the inverse of the factors from `cholesky` for A in H² form, and alone takes linear
        time and memory. The default is the first three.
    eta, leaf_size : optional
        As in `NonlocalOperator.partition`. The defaults are the paper's.
    tol : float, optional
        The accuracy of A, whose own errors end the curves. The default is 1e-12, and 1e-9 in 3D. A looser one lets
        larger meshes fit.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    RankStudy

    Examples
    --------
    >>> study = hf.studies.rank_study(hf.meshes.square(0.08), s=0.5, ranks=[1, 3, 6], methods=["svd"])
    >>> study.rate("svd") > 8
    True
    """
    require_mesh(mesh)
    if tol is None:
        tol = _ENTRY_TOL_3D if mesh.dim == 3 else SMALLEST_TOL
    operator = NonlocalOperator(mesh, chosen_kernel(s, kernel), tol, degree=degree)
    operator.kernel.require_inverse("rank_study")
    ranks = sorted({checks.integer("a rank", rank, 0) for rank in ranks})
    chosen = list(dict.fromkeys(checks.choice("a method", method, tuple(METHODS)) for method in methods))
    if not ranks or not chosen:
        raise ValueError("a rank study needs at least one rank and one method")
    partition = operator.partition(eta, leaf_size)

    notes = []
    size = operator.shape[0]
    largest = LARGEST_DENSE_3D if mesh.dim == 3 else LARGEST_DENSE
    if "svd" in chosen and size > largest:
        reason = f"it needs the dense inverse, {8e-9 * size**2:.1f} GB for {size} unknowns (the limit is {largest})"
        if chosen == ["svd"]:
            raise ValueError(f"the best inverse is out of reach: {reason}; use the method 'arithmetic'")
        chosen.remove("svd")
        notes.append(f"the best inverse (SVD) is left out: {reason}")

    results: list[Measurement] = []
    with runtime.progress_bar("rank study", len(chosen) * len(ranks), progress=progress) as bar:

        def record(measurement: Measurement) -> None:
            results.append(measurement)
            bar.update()

        if "svd" in chosen:
            norm = _study_best(operator, partition, ranks, record, progress=progress)
        for format, of_format in _METHODS_BY_FORMAT.items():
            computed = [method for method in chosen if method in of_format]
            if computed:
                A = operator.assemble(format, operator.tol, partition, progress=progress)  # type: ignore[call-overload]
                norm = _study_computed(A, ranks, computed, record, progress=progress)
                del A
    return RankStudy(operator.kernel, partition, norm, results, notes)


def _study_best(
    op: NonlocalOperator, partition: Partition, ranks: list[int], record: Record, *, progress: bool
) -> float:
    """Records the method "svd", and returns ‖A⁻¹‖₂."""
    exact = dense.inverse(op.assemble("dense", progress=progress))
    finest = compression.from_array(exact, partition, ranks[-1], None, progress=progress)
    norm = norms.norm2(exact).value
    noise = norms.ROUNDING_MARGIN * np.finfo(float).eps * norm
    for rank in ranks:
        B = HMatrix(partition, finest.truncated(rank))
        error = norms.above_noise(aslinearoperator(exact) - B, seed=0, noise=noise)
        record(Measurement("svd", rank, error, B.nbytes))
    return norm


def _study_computed(
    A: CompressedMatrix, ranks: list[int], methods: list[str], record: Record, *, progress: bool
) -> float:
    """Records the methods that need no dense matrix, and returns ‖A⁻¹‖₂."""
    rng = norms.generator(0)
    solver = errors.inner_solver(A, rng, progress=progress)

    # This is a function, so that each result is freed before the next is made.
    def measure(method: str, rank: int) -> Measurement:
        if method in ("lu", "skeleton"):
            factors = (lu if method == "lu" else cholesky)(A, rank=rank, progress=progress)
            return Measurement(method, rank, errors.measure(solver, factors.inv, rng), factors.nbytes)
        B = inverse(A, rank, format="h2" if method == "h2" else "h", progress=progress)
        return Measurement(method, rank, errors.measure(solver, B, rng), B.nbytes)

    for method in methods:
        for rank in ranks:
            record(measure(method, rank))
    return norms.norm2(solver.P).value
