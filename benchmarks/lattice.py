"""Product, Cholesky and inverse on an n × n lattice of hats at s = ½, beside hmat-oss and H2Lib.

For each task, our tolerance is the loosest of a fixed sequence whose measured error is no worse than the peer's.
Without a peer, the errors that the peers usually reach stand in.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers
from common import Setting, race, table
from scipy.signal import fftconvolve

import pyhfrac as hf


def lattice(n: int) -> tuple[hf.FractionalLaplacian, np.ndarray]:
    """The operator, and its entry for each offset between two hats."""
    operator = hf.FractionalLaplacian(hf.meshes.square(2 / (n + 1)), 0.5, tol=1e-12)
    right, left = operator.entries([0, n - 1], np.arange(n * n)).reshape(2, n, n)
    half = np.hstack([left[:, :-1], right])
    return operator, np.vstack([half[:0:-1, ::-1], half])


def distance(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def match(
    build: Callable[[float], Any], error: Callable[[Any], float], target: float, start: float, per_decade: int = 4
) -> float:
    for tol in start * 10 ** (-np.arange(6 * per_decade) / per_decade):
        if error(build(tol)) <= target:
            return tol
    raise RuntimeError("no tolerance reaches the peer's error")


def accuracy(tol: float, error: float, size: int, peer_error: float, peer_size: float | None) -> list[str]:
    if peer_size is None:
        return [f"{tol:.1e}", f"{error:.1e}", f"{size / 1e6:.0f}"]
    return [f"{tol:.1e}", f"{error:.1e}, {peer_error:.1e}", f"{size / 1e6:.0f}, {peer_size / 1e6:.0f}"]


def product_and_cholesky(n: int, setting: Setting) -> list[list[str]]:
    (operator, stencil), folder = lattice(n), setting.folder
    x, y, peer = np.random.default_rng(0).uniform(-1, 1, n * n), None, {"error": 4e-7}
    if command := setting.peers.get("hmat-oss"):
        stencil.tofile(folder / "stencil")
        peer = peers.run(*command, folder / "stencil", n, 1e-4, folder / "vectors")
        x, y = np.fromfile(folder / "vectors").reshape(2, -1)
    exact = fftconvolve(x.reshape(n, n), stencil, "same").ravel()
    target = 2e-9 if y is None else distance(y, exact)
    rows = []
    for format, name in ("h", "H"), ("h2", "H²"):
        assemble = partial(operator.assemble, format)
        tol = match(assemble, lambda A: distance(A @ x, exact), target, 1e-6)
        A = assemble(tol)
        product = [f"product, n = {n}, {name}", "hmat-oss", *race(partial(A.dot, x), 20, peer.get("product_s"))]
        product += accuracy(tol, distance(A @ x, exact), A.nbytes, target, peer.get("matrix_bytes"))
        rows += [product, [f"Cholesky, n = {n}, {name}", "hmat-oss", *cholesky(A, x, peer)]]
    return rows


def cholesky(A: Any, x: np.ndarray, peer: dict[str, float]) -> list[str]:
    b = A @ x
    tol = match(partial(hf.cholesky, A), lambda F: distance(F.solve(b), x), peer["error"], 1e-4, per_decade=16)
    times = race(partial(hf.cholesky, A, tol), 3, peer.get("cholesky_s"))
    F = hf.cholesky(A, tol)
    return times + accuracy(tol, distance(F.solve(b), x), F.nbytes, peer["error"], peer.get("factor_bytes"))


def inverse(n: int, setting: Setting) -> list[str]:
    (operator, stencil), peer = lattice(n), {"error": 2e-5}
    if command := setting.peers.get("H2Lib"):
        stencil.tofile(setting.folder / "stencil")
        runs = [peers.run(*command, setting.folder / "stencil", n, 1e-4, leaf_size) for leaf_size in (32, 64)]
        peer = {name: min(run[name] for run in runs) for name in runs[0]}  # the best of each figure
    A, x = operator.assemble("h", 1e-7), np.random.default_rng(0).uniform(-1, 1, n * n)
    tol = match(lambda tol: hf.inverse(A, tol=tol), lambda B: distance(B @ (A @ x), x), peer["error"], 1e-3)
    row = [f"inverse, n = {n}", "H2Lib", *race(lambda: hf.inverse(A, tol=tol), 3, peer.get("inverse_s"))]
    B = hf.inverse(A, tol=tol)
    return row + accuracy(tol, distance(B @ (A @ x), x), B.nbytes, peer["error"], peer.get("inverse_bytes"))


HEADER = ["task", "peer", "its time", "two threads", "one thread", "our `tol`"]
HEADER += ["error, ours and the peer's", "MB, ours and the peer's"]


def arithmetic_table(setting: Setting) -> list[str]:
    return [table(HEADER, list(product_and_cholesky(32 if setting.small else 256, setting)))]


def inverse_table(setting: Setting) -> list[str]:
    return [table(HEADER, [inverse(24 if setting.small else 128, setting)])]
