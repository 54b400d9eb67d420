"""Product, Cholesky and inverse on an n × n lattice of hats at s = ½, beside hmat-oss and H2Lib.

For each task, our tolerance is the loosest of a fixed sequence whose measured error is no worse than the peer's.
Without a peer, the errors that the peers usually reach stand in.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from common import compare, run_peer
from scipy.signal import fftconvolve

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--hmat", metavar="PROGRAM", help="compiled from time_hmat.c")
parser.add_argument("--h2lib", metavar="PROGRAM", help="compiled from time_h2lib.c")
options = parser.parse_args()


def lattice(n: int) -> tuple[hf.FractionalLaplacian, np.ndarray]:
    """The operator, and its entry for each offset between two hats."""
    operator = hf.FractionalLaplacian(hf.meshes.square(2 / (n + 1)), 0.5, tol=1e-12)
    right, left = operator.entries([0, n - 1], np.arange(n * n)).reshape(2, n, n)
    half = np.hstack([left[:, :-1], right])
    return operator, np.vstack([half[:0:-1, ::-1], half])


def distance(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def match(
    build: Callable[[float], Any], error: Callable[[Any], float], target: float, start: float
) -> tuple[float, Any]:
    for tol in start * 10 ** (-np.arange(24) / 4):
        result = build(tol)
        if error(result) <= target:
            print(f"tol {tol:.2g}: error {error(result):.2g} (peer {target:.2g}), {result.nbytes / 1e6:.0f} MB")
            return tol, result
    raise RuntimeError("no tolerance reaches the peer's error")


def product_and_cholesky(n: int, folder: Path) -> None:
    operator, stencil = lattice(n)
    x, peer = np.random.default_rng(0).uniform(-1, 1, n * n), {"error": 4e-7, "product_error": 2e-9}
    if options.hmat:
        stencil.tofile(folder / "stencil")
        peer = run_peer(options.hmat, folder / "stencil", n, 1e-4, folder / "vectors")
        x, y = np.fromfile(folder / "vectors").reshape(2, -1)
        print(f"hmat-oss: matrix {peer['matrix_bytes'] / 1e6:.0f} MB, factor {peer['factor_bytes'] / 1e6:.0f} MB")
    exact = fftconvolve(x.reshape(n, n), stencil, "same").ravel()
    target = distance(y, exact) if options.hmat else peer["product_error"]
    _, A = match(lambda tol: operator.assemble("h", tol), lambda A: distance(A @ x, exact), target, 1e-6)
    b = compare(f"product, n = {n}", lambda: A @ x, 20, peer.get("product_s"))
    tol, _ = match(lambda tol: hf.cholesky(A, tol), lambda F: distance(F.solve(b), x), peer["error"], 1e-3)
    compare(f"Cholesky, n = {n}", lambda: hf.cholesky(A, tol), 3, peer.get("cholesky_s"))


def inverse(n: int, folder: Path) -> None:
    operator, stencil = lattice(n)
    peer = {"error": 2e-5}
    if options.h2lib:
        stencil.tofile(folder / "stencil")
        runs = [run_peer(options.h2lib, folder / "stencil", n, 1e-4, leaf_size) for leaf_size in (32, 64)]
        peer = {name: min(run[name] for run in runs) for name in runs[0]}  # the best of each figure
        print(f"H2Lib: inverse {peer['inverse_bytes'] / 1e6:.0f} MB")
    A, x = operator.assemble("h", 1e-7), np.random.default_rng(0).uniform(-1, 1, n * n)
    tol, _ = match(lambda tol: hf.inverse(A, tol=tol), lambda B: distance(B @ (A @ x), x), peer["error"], 1e-3)
    compare(f"inverse, n = {n}", lambda: hf.inverse(A, tol=tol), 3, peer.get("inverse_s"))


with tempfile.TemporaryDirectory() as temporary:
    product_and_cholesky(256, Path(temporary))
    inverse(128, Path(temporary))
