import subprocess
import sys

import numpy as np
import pytest
from cases import graded, kernel_matrix, needs_h2tools, point_cloud, spectral_norm

import pyhfrac as hf
from pyhfrac.matrix.h2 import maxvol

BUILD = """
import sys, numpy as np, pyhfrac as hf
x = np.linspace(0, 1, 200)
M = 1 / (1 + 50 * np.abs(x - x[:, None]))
def build():
    partition = hf.Partition.from_points(x, leaf_size=10)
    return hf.H2Matrix.from_entries(lambda i, j: M[np.ix_(i, j)], partition, 1e-6, "mcbh")
"""


def in_a_new_process(code, folder):
    result = subprocess.run([sys.executable, "-c", BUILD + code], capture_output=True, text=True, cwd=folder)
    assert result.returncode == 0, result.stderr
    return result.stdout


@needs_h2tools
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("mesh", [hf.meshes.lshape(0.06), graded(hf.meshes.interval(0.004), 2)], ids=["2D", "1D"])
def test_stiffness_matrix(mesh, tol):
    operator = hf.FractionalLaplacian(mesh, 0.7)
    A, partition = operator.assemble("dense"), operator.partition(leaf_size=20)
    H2 = hf.H2Matrix.from_entries(operator.entries, partition, tol, method="mcbh", symmetric=True)
    assert isinstance(H2, hf.H2Matrix) and H2.partition is partition and H2.nbytes < 0.6 * A.nbytes
    assert spectral_norm(A - H2 @ np.eye(len(A))) <= tol * spectral_norm(A)
    np.testing.assert_allclose(hf.cholesky(H2, tol=1e-12).solve(H2 @ np.ones(len(A))), 1, rtol=1e-6)


@needs_h2tools
@pytest.mark.parametrize(
    ("cloud", "kernel", "n"),
    [("plane", "skewed", 500), ("lopsided", "definite", 500), ("repeated", "compact", 500), ("line", "skewed", 5)],
)
def test_other_kernels(cloud, kernel, n, tmp_path):
    points = point_cloud(cloud, n)
    M, partition = kernel_matrix(kernel, points), hf.Partition.from_points(points, leaf_size=16)
    H2 = hf.H2Matrix.from_entries(lambda rows, cols: M[np.ix_(rows, cols)], partition, 1e-6, "mcbh")
    hf.save(tmp_path / "A", H2)
    assert spectral_norm(M - hf.load(tmp_path / "A").toarray()) <= 1e-6 * spectral_norm(M)


@needs_h2tools
def test_no_false_maxvolpy_is_left(tmp_path):
    code = "print(np.abs(build().toarray() - M).max() < 1e-5, [name for name in sys.modules if 'maxvolpy' in name])"
    assert in_a_new_process(code, tmp_path) == "True []\n"


@needs_h2tools
def test_an_installed_maxvolpy_is_used_and_kept(tmp_path):
    (tmp_path / "maxvolpy").mkdir()
    (tmp_path / "maxvolpy" / "__init__.py").touch()
    (tmp_path / "maxvolpy" / "maxvol.py").write_text(
        "from pyhfrac.matrix.h2 import maxvol\ncalls, maxvol_qr = [], maxvol.maxvol_qr\n"
        "def maxvol_svd(*a, **k):\n    calls.append(1)\n    return maxvol.maxvol_svd(*a, **k)\n"
    )
    code = "build(); print(len(sys.modules['maxvolpy.maxvol'].calls) > 0)"
    assert in_a_new_process(code, tmp_path) == "True\n"


def test_without_h2tools_the_error_gives_the_command(tmp_path):
    code = "sys.modules['h2tools'] = None\ntry: build()\nexcept ImportError as error: print(error)"
    assert "python -m pyhfrac.install_h2tools" in in_a_new_process(code, tmp_path)


def test_maxvol_interpolates_with_bounded_coefficients():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((80, 6)) @ rng.standard_normal((6, 30))
    for rows, C in maxvol.maxvol_svd(A, 1e-10), maxvol.maxvol_qr(A[:, :6]):
        assert len(set(rows)) == 6 and np.abs(C).max() <= 1.05
        np.testing.assert_allclose(C @ A[rows], A, atol=1e-12)
