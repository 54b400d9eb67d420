"""Dense, H and H² side by side, for A and for A⁻¹: error, memory, rank, and the times to build and to multiply.

Errors are spectral norms, relative to the norm of A or A⁻¹. A stands for an H-matrix that is assembled a hundred times
more tightly than the smallest tolerance, and all inverses are built from that one matrix. Only the format
"skeleton", which is the inverse of the Cholesky factors of an H²-matrix, takes such an H²-matrix for A instead.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from time import perf_counter
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._support import checks, output, runtime
from ..assembly.budget import SMALLEST_TOL
from ..kernels import Kernel
from ..kernels.constructors import chosen_kernel
from ..matrix import dense, norms
from ..matrix.arithmetic import errors
from ..matrix.arithmetic.factorization import cholesky
from ..matrix.arithmetic.inversion import dense_inverse, inverse
from ..matrix.arithmetic.skeleton.factors import SkeletonFactors
from ..matrix.h.matrix import HMatrix
from ..matrix.h2.matrix import H2Matrix
from ..matrix.trees import toolkit
from ..mesh.mesh import Mesh
from ..operator import NonlocalOperator
from . import plots
from .ranks import LARGEST_DENSE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TOLS = (1e-4, 1e-6, 1e-8)
FORMATS = {"dense": "dense", "h": "H", "h2": "H²", "mcbh": "H², by mcbh", "skeleton": "factors of H²"}
MATRICES = {"A": "A", "inverse": "A⁻¹"}

_USUAL_FORMATS = ("dense", "h", "h2", "mcbh")
_REFERENCE_FINER = 100  # times, for the reference matrix and for entries
_LARGEST_MCBH = 20_000  # unknowns, since its loops are in Python
_PRODUCTS = 10  # of which the fastest counts
_COLOURS = {"dense": "C7", "h": "C1", "h2": "C0", "mcbh": "C4", "skeleton": "C2"}
_MARKERS = {"A": "o-", "inverse": "x--"}
# The field of a row that each panel shows, its factor, and its unit.
_COSTS = [("bytes", 1e-3, "kB"), ("build_seconds", 1e6, "µs to build"), ("product_seconds", 1e9, "ns a product")]


class Row(NamedTuple):
    """One matrix in one format at one tolerance. A dense one has None as its `tol` and its `max_rank`.

    For "skeleton", `tol` is that of `cholesky`, `max_rank` is the largest skeleton, and a product is a solve.
    """

    unknowns: int
    matrix: str
    format: str
    tol: float | None
    error: float
    bytes: int
    max_rank: int | None
    build_seconds: float
    product_seconds: float


@dataclass(frozen=True)
class Comparison:
    """The result of `compare_formats`, which prints as a table.

    Attributes
    ----------
    kernel : Kernel
        That of the operator.
    rows : list of named tuples
        Each has the fields unknowns, matrix, format, tol, error, bytes, max_rank, build_seconds and product_seconds.
    notes : list of str
        What was left out, and why.
    """

    kernel: Kernel
    rows: list[Row]
    notes: list[str]

    @property
    def s(self) -> float:
        """The order of the kernel."""
        return self.kernel.order

    def __str__(self) -> str:
        width = max(map(len, ["format", *(row.format for row in self.rows)]))
        lines = [f"unknowns  matrix  {'format':<{width}}    tol    error        MB  rank   build s  product ms"]
        for row in self.rows:
            tol = "-" if row.tol is None else f"{row.tol:.0e}"
            rank = "-" if row.max_rank is None else row.max_rank
            lines.append(
                f"{row.unknowns:8}  {row.matrix:<8}{row.format:<{width}}{tol:>7}{row.error:9.1e}"
                f"{row.bytes / 1e6:10.2f}{rank:>6}{row.build_seconds:10.3f}{1e3 * row.product_seconds:12.3f}"
            )
        lines += [f"note: {note}" for note in self.notes]
        return "\n".join(lines)

    def save_csv(self, path: output.FilePath) -> None:
        """Write the rows as a table."""
        output.write_csv(path, Row._fields, self.rows)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the costs over the error at the largest size, and below that over the size at the middle tolerance.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure. The default is a new one.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if figure is None:
            import matplotlib.pyplot as plt

            figure = plt.figure(layout="constrained")
        sizes = sorted({row.unknowns for row in self.rows})
        tols = sorted({row.tol for row in self.rows if row.tol is not None})
        height = min(len(sizes), 2)
        figure.set_size_inches(12, 0.6 + 3.6 * height)
        grid = figure.subplots(height, len(_COSTS), squeeze=False)
        _draw(grid[0], [row for row in self.rows if row.unknowns == sizes[-1]], sizes=[])
        grid[0, 1].set_title(f"{sizes[-1]:,} unknowns")
        if height > 1:
            tol = tols[len(tols) // 2] if tols else None
            _draw(grid[1], [row for row in self.rows if row.tol in (tol, None)], sizes)
            grid[1, 1].set_title(f"tol = {tol:g}" if tol else "")
        figure.legend(*grid[-1, 0].get_legend_handles_labels(), loc="outside right center")
        return figure


def _draw(panels: Iterable["Axes"], rows: list[Row], sizes: list[int]) -> None:
    """Draws each cost over the `sizes`, or without those over the error."""
    for ax, (cost, factor, unit) in zip(panels, _COSTS, strict=True):
        lines = []
        for matrix, format in dict.fromkeys((row.matrix, row.format) for row in rows):
            curve = [row for row in rows if (row.matrix, row.format) == (matrix, format)]
            x = [row.unknowns if sizes else row.error or math.nan for row in curve]
            y = [factor * getattr(row, cost) / row.unknowns for row in curve]
            # The error of a dense matrix would stretch the axis.
            is_level = format == "dense" and not sizes
            label = f"{MATRICES[matrix]}, {FORMATS[format]}"
            lines.append(plots.Curve(label, _COLOURS[format] + _MARKERS[matrix], None if is_level else x, y))
        plots.draw_costs(ax, lines, "unknowns" if sizes else "relative error", f"{unit}, per unknown", sizes)


def compare_formats(
    meshes: Mesh | Iterable[Mesh],
    s: float | None = None,
    tols: Iterable[float] = TOLS,
    formats: Iterable[str] | None = None,
    *,
    kernel: Kernel | None = None,
    progress: bool = False,
) -> Comparison:
    """Measure the error, the memory and the times of each format, for A and for its inverse.

    Parameters
    ----------
    meshes : Mesh or iterable of Mesh
    s : float
        The order, strictly between 0 and 1.
    tols : iterable of float, optional
    formats : iterable of str, optional
        Some of "dense", "h", "h2", "mcbh" and "skeleton", each of which then runs. The last stands for the inverse
        alone, as `cholesky(A, tol).inv` for an H²-matrix. The default is the first four, of which one is left out, with
        a note, if it is not installed or the mesh is too large for it.
    kernel : Kernel, optional
        One from `pyhfrac.kernels`, whose operator takes the place of (−Δ)^s. Exactly one of `s` and `kernel` is given.
    progress : bool, optional
        Whether to show progress on standard error.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> result = hf.comparison.compare_formats(hf.meshes.disc(0.1), s=0.5, tols=[1e-4], formats=["h", "h2"])
    >>> [(row.matrix, row.format) for row in result.rows if row.error <= row.tol]
    [('A', 'h'), ('A', 'h2'), ('inverse', 'h'), ('inverse', 'h2')]
    """
    kernel = chosen_kernel(s, kernel)
    kernel.require_inverse("compare_formats")
    operators = [NonlocalOperator(mesh, kernel) for mesh in ([meshes] if isinstance(meshes, Mesh) else meshes)]
    tols = sorted({checks.tolerance(tol, 10 * SMALLEST_TOL) for tol in tols}, reverse=True)
    names = list(_USUAL_FORMATS if formats is None else formats)
    names = [checks.choice("a format", name, tuple(FORMATS)) for name in names]
    if not (operators and tols and names):
        raise ValueError("a comparison needs at least one mesh, one tolerance and one format")
    if formats is not None:
        _require_formats(names, max(operator.shape[0] for operator in operators))
    rows: list[Row] = []
    notes: list[str] = []
    with runtime.progress_bar("comparing", None, progress=progress) as bar:
        for operator in operators:
            cases = [(matrix, name) for matrix in MATRICES for name in dict.fromkeys(names) if name != "skeleton"]
            obstacles = {case: _obstacle(*case, operator.shape[0]) for case in cases if formats is None}
            notes += filter(None, obstacles.values())
            measured = _measure(operator, [case for case in cases if not obstacles.get(case)], tols) if cases else []
            for row in chain(measured, _measure_factors(operator, tols) if "skeleton" in names else []):
                rows.append(row)
                bar.update()
    return Comparison(kernel, rows, list(dict.fromkeys(notes)))


def _require_formats(names: list[str], size: int) -> None:
    """Refuses, before any work, a format that was asked for by name and cannot run."""
    if "mcbh" in names:
        toolkit.require_h2tools("the format 'mcbh'")
    if "dense" in names or "mcbh" in names:
        dense.require_room_for_array(size, size, "compare the formats 'h' and 'h2' alone", copies=2)


def _obstacle(matrix: str, format: str, size: int) -> str | None:
    """The note that says why a case is left out by default, if it is."""
    if format == "mcbh" and not toolkit.has_h2tools():
        return "mcbh is left out; install h2tools with: python -m pyhfrac.install_h2tools"
    if size > LARGEST_DENSE and (format == "dense" or (matrix, format) == ("inverse", "mcbh")):
        return f"above {LARGEST_DENSE} unknowns dense matrices are left out, and with them mcbh's inverse"
    if size > _LARGEST_MCBH and format == "mcbh":
        return f"above {_LARGEST_MCBH} unknowns mcbh is left out"
    return None


def _measure(operator: NonlocalOperator, cases: list[tuple[str, str]], tols: list[float]) -> Iterator[Row]:
    A = operator.assemble("h", _finer(tols[-1]))
    rng = norms.generator(0)
    solver = errors.inner_solver(A, rng)
    norm = norms.norm2(A).value
    inverse_norm = norms.norm2(solver.P).value

    # This is a function, so that each result is freed before the next is made.
    def row(matrix: str, format: str, tol: float) -> Row:
        if matrix == "A":
            seconds, result = _timed(partial(_assemble, operator.mesh, operator.kernel, format, tol))
            error = norms.norm2(A - aslinearoperator(result)).value / norm
        else:
            seconds, result = _timed(partial(_invert, A, format, tol))
            error = errors.measure(solver, aslinearoperator(result), rng).value / inverse_norm
        fastest = _product_seconds(result, rng)
        if format == "dense":
            return Row(A.shape[0], matrix, format, None, error, result.nbytes, None, seconds, fastest)
        return Row(A.shape[0], matrix, format, tol, error, result.nbytes, result.max_rank, seconds, fastest)

    for matrix, format in cases:
        for tol in tols[-1:] if format == "dense" else tols:
            yield row(matrix, format, tol)


def _measure_factors(operator: NonlocalOperator, tols: list[float]) -> Iterator[Row]:
    A = operator.assemble("h2", _finer(tols[-1]))
    rng = norms.generator(0)
    solver = errors.inner_solver(A, rng)
    inverse_norm = norms.norm2(solver.P).value
    for tol in tols:
        seconds, factorization = _timed(partial(cholesky, A, tol))
        error = errors.measure(solver, factorization.inv, rng).value / inverse_norm
        rank = int(cast(SkeletonFactors, factorization.factors).stored.kept.max())
        fastest = _product_seconds(factorization.inv, rng)
        yield Row(A.shape[0], "inverse", "skeleton", tol, error, factorization.nbytes, rank, seconds, fastest)
        del factorization


def _product_seconds(matrix: Any, rng: np.random.Generator) -> float:
    product = partial(matrix.dot, rng.standard_normal(matrix.shape[0]))
    return min(_timed(product)[0] for _ in range(_PRODUCTS))


def _finer(tol: float) -> float:
    return max(tol / _REFERENCE_FINER, SMALLEST_TOL)


def _assemble(mesh: Mesh, kernel: Kernel, format: str, tol: float) -> Any:
    """Starts from the mesh, so that no format profits from the tables of another."""
    operator = NonlocalOperator(mesh, kernel, _finer(tol))
    if format == "mcbh":
        return H2Matrix.from_entries(operator.entries, operator.partition(), tol, "mcbh", symmetric=True)
    return operator.assemble(format, tol)  # type: ignore[call-overload]


def _invert(A: HMatrix, format: str, tol: float) -> Any:
    if format in ("h", "h2"):
        return inverse(A, tol=tol, format=format)
    exact = dense_inverse(A)
    if format == "dense":
        return exact
    return H2Matrix.from_entries(lambda rows, cols: exact[np.ix_(rows, cols)], A.partition, tol, "mcbh", symmetric=True)


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that some work takes, and its result."""
    start = perf_counter()
    result = work()
    return perf_counter() - start, result
