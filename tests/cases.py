"""Meshes, kernels and measures that several test files use."""

import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator, svds
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import gamma
from threadpoolctl import ThreadpoolController

import pyhfrac as hf
from pyhfrac.matrix.trees.toolkit import has_h2tools
from pyhfrac.problems.lower_order import Discretized, LowerOrder
from pyhfrac.space.forms import Forms

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
BLAS = ThreadpoolController().select(user_api="blas")

needs_h2tools = pytest.mark.skipif(not has_h2tools() and not os.environ.get("CI"), reason="h2tools is not installed")


def gmsh_is_missing():
    """Its wheel needs the system's OpenGL, which only .ci/run installs."""
    if importlib.util.find_spec("gmsh") is None:
        return True
    probe = [sys.executable, "-c", "import gmsh"]
    return not os.environ.get("CI") and subprocess.run(probe, capture_output=True).returncode != 0


needs_gmsh = pytest.mark.skipif(gmsh_is_missing(), reason="Gmsh, or a library that it needs, is not installed")


def needs(module):
    """For a library of the extra "files"."""
    missing = importlib.util.find_spec(module) is None and not os.environ.get("CI")
    return pytest.mark.skipif(missing, reason=f"{module} is not installed")


def slow(*values):
    """A case that only `scripts/test -m slow` runs."""
    return pytest.param(*values, marks=pytest.mark.slow)


def matrices(mesh, s, tol=None):
    """A and M, both dense."""
    operator = hf.FractionalLaplacian(mesh, s, tol)
    return operator.assemble("dense"), operator.mass().toarray()


def drift_matrix(operator, b):
    """The matrix of a drift as the problems take it, with its stabilization."""
    term = Discretized(LowerOrder(drift=b), operator.space, operator.kernel, None, None, or_complex=False).term
    return 0 if term is None else term.matrix.toarray()


def fixed_load(operator, f, x):
    """∫ f(y, u(y)) φᵢ for u = Σ xᵢ φᵢ, by the fixed rule that integrates a nonlinear term, and its derivative in x.

    f gives the values, and their derivatives in u.
    """
    forms = Forms(operator.space)
    ((_, points),) = forms.batches
    u = forms.of_coefficients(x)
    values, slopes = (np.broadcast_to(each, u.size).reshape(u.shape) for each in f(points, u.ravel()))
    return forms.load(values), forms.matrix(forms.local_mass(slopes))


def exact_energy(d, s):
    """On the unit ball, for f = 1."""
    K = gamma(d / 2) / (4**s * gamma(d / 2 + s) * gamma(1 + s))
    return K * np.pi ** (d / 2) * gamma(1 + s) / gamma(1 + s + d / 2)


def mapped(mesh, function):
    return hf.Mesh(function(mesh.points), mesh.cells)


def graded(mesh, power):
    """An interval or disc with its points pushed toward the boundary."""
    radius = np.minimum(np.linalg.norm(mesh.points, axis=1, keepdims=True), 1)
    return hf.Mesh(mesh.points * (1 - (1 - radius) ** power) / np.maximum(radius, 1e-300), mesh.cells)


def cornered(h, power):
    """The square (0, 1)², with shape-regular cells that shrink toward the origin."""
    square = hf.meshes.square(h)
    points = (square.points + 1) / 2
    return hf.Mesh(points * points.max(axis=1, keepdims=True) ** (power - 1), square.cells)


def random_mesh(n, seed):
    """Delaunay triangles of random points in a square, with slivers among them."""
    side = np.linspace(0, 1, round(n**0.5))[:-1]
    frame = [np.column_stack(pair) for pair in [(side, 0 * side), (1 + 0 * side, side)]]
    points = np.vstack([*frame, 1 - frame[0], 1 - frame[1], 0.01 + 0.98 * np.random.default_rng(seed).random((n, 2))])
    return hf.Mesh(points, Delaunay(points).simplices)


def rings(levels):
    """Heptagons that halve in size toward the origin, which is vertex 0."""
    angle, k = 2 * np.pi * np.arange(7) / 7, np.arange(7)
    points = [
        [0, 0],
        *(0.5**level * p for level in range(levels) for p in np.column_stack([np.cos(angle), np.sin(angle)])),
    ]
    a, b = (1 + 7 * np.arange(levels)[:, None] + k % 7 for k in (k, k + 1))
    bands = np.stack([a, b, a + 7, b, b + 7, a + 7], axis=-1)[:-1].reshape(-1, 3)
    return hf.Mesh(points, np.vstack([bands, np.column_stack([0 * k, a[-1], b[-1]])]))


def strip(length, width):
    """A rectangle of unit squares, each cut in two."""
    points = np.indices((length + 1, width + 1)).reshape(2, -1).T
    origins = np.flatnonzero((points < [length, width]).all(axis=1))
    halves = [[0, width + 1, width + 2], [0, width + 2, 1]]
    return hf.Mesh(points, (origins[:, None, None] + halves).reshape(-1, 3))


def slit(gap):
    """A square, cut from its left side to its centre."""
    square = hf.meshes.square(0.4 / 1.2)
    lip = np.flatnonzero((np.abs(square.points[:, 1]) < 1e-9) & (square.points[:, 0] < -1e-9))
    cells, above = square.cells.copy(), square.points[square.cells].mean(axis=1)[:, 1] > 0
    for copy, vertex in enumerate(lip, len(square.points)):
        cells[above[:, None] & (cells == vertex)] = copy
    return hf.Mesh(np.vstack([square.points, square.points[lip] + [0, gap]]), cells)


def point_cloud(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    return {
        "line": lambda: rng.random((n, 1)),
        "plane": lambda: rng.random((n, 2)),
        "space": lambda: rng.random((n, 3)),
        "lopsided": lambda: rng.standard_normal((n, 2)) * np.exp(2 * rng.standard_normal((n, 1))) / 10,
        "repeated": lambda: rng.random((n // 30 + 1, 2)).repeat(30, axis=0)[:n],
    }[kind]()


def kernel_matrix(kind, points):
    distance = cdist(points, points)
    x = points[:, 0]
    return {
        "definite": lambda: np.exp(-3 * distance) + np.eye(len(x)),
        "compact": lambda: np.maximum(1 - distance / 0.2, 0) ** 4 + np.eye(len(x)),
        "skewed": lambda: (1 + np.sin(3 * x[:, None] - x)) / (1 + 20 * distance) + 4 * np.eye(len(x)),
    }[kind]()


def spectral_norm(matrix):
    """By LAPACK, or by ARPACK for a large matrix or operator: independent of `norm2`."""
    if matrix.shape[0] < 400:
        return np.linalg.norm(matrix @ np.eye(matrix.shape[1]), 2)
    start = np.random.default_rng(1).standard_normal(matrix.shape[1])
    scale = np.abs(matrix @ start).max()
    if scale == 0:
        return 0.0
    if isinstance(matrix, np.ndarray):  # seven digits of a norm are plenty, at half the traffic
        scaled = np.divide(matrix, scale, out=np.empty(matrix.shape, np.float32))
    else:
        scaled = aslinearoperator(matrix) / scale
    with BLAS.limit(limits=1):
        return scale * float(svds(scaled, 1, tol=0.1, v0=start.astype(scaled.dtype))[1][0])


def entry_error(A, exact):
    """The largest error of an entry, relative to √(AᵢᵢAⱼⱼ)."""
    scale = np.sqrt(exact.diagonal())
    return np.abs((A - exact) / scale / scale[:, None]).max()


def check_products(H):
    """Vectors of each kind and blocks of each width, from both sides, against the dense matrix."""
    M, X = H.toarray(), np.random.default_rng(0).standard_normal((H.shape[0], 53))
    vectors = [X[:, 0], X[:, 0].astype(np.float32), np.arange(len(X)), X[:, 0] + 1j * X[:, 1]]
    for x in [*vectors, np.asfortranarray(X), X[::-1], *(X[:, :k] for k in (1, 2, 3, 4, 5, 13, 15, 25))]:
        for product, exact in [(H @ x, M @ x), (H.T @ x, M.T @ x), (x.T @ H, x.T @ M)]:
            np.testing.assert_allclose(product, exact, rtol=0, atol=1e-13 * np.abs(exact).max())
    assert np.array_equal(H.diagonal(), M.diagonal())
    assert np.array_equal(pickle.loads(pickle.dumps(H)) @ X, H @ X)
    with pytest.raises(ValueError, match=r"[Dd]imension"):
        H @ np.ones(len(X) - 1)


def check_kernel(matrix_class, kernel, points):
    """Both constructors of `HMatrix` or `H2Matrix` meet their tolerance."""
    M, partition = kernel_matrix(kernel, points), hf.Partition.from_points(points, leaf_size=25)
    norm = spectral_norm(M)
    for tol in (1e-3, 1e-9):
        sampled = matrix_class.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, tol=tol)
        for H in (sampled, matrix_class.from_dense(M, partition, tol=tol)):
            assert spectral_norm(M - H.toarray()) <= tol * norm


def mpiexec(*words, timeout=200, **options):
    """Runs the launcher that belongs to this interpreter's mpi4py. A job that hangs is ended, and fails."""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    environment = {**os.environ, "MPIEXEC_TIMEOUT": str(2 * timeout)} | options.pop("env", {})
    command = [launcher, *map(str, words)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes, **options) as job:
        try:
            output, errors = job.communicate(timeout=timeout)
        finally:
            job.terminate()  # which the launcher passes on to its ranks
    return subprocess.CompletedProcess(command, job.returncode, output, errors)


needs_mpi = pytest.mark.skipif(
    importlib.util.find_spec("mpi4py") is None and not os.environ.get("CI"), reason="mpi4py is not installed"
)
