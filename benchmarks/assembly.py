"""Assembly on the unit disc, from the mesh to the matrix, and the H² product, beside PyNucleus at its defaults."""

from collections.abc import Callable

import numpy as np
import peers
from common import Setting, race, table
from scipy.sparse.linalg import cg

import pyhfrac as hf

S = 0.7
TARGET = 3e-5  # for the error of the solution that our H²-matrix gives, in both norms


def pynucleus(setting: Setting, mesh: hf.Mesh, *arguments: object) -> dict[str, float]:
    if "PyNucleus" not in setting.peers:
        return {}
    np.savez(setting.folder / "mesh.npz", points=mesh.points, cells=mesh.cells)
    return peers.run(*setting.peers["PyNucleus"], setting.folder / "mesh.npz", S, *arguments)


def assembly(mesh: hf.Mesh, *arguments: object) -> Callable[[], object]:
    return lambda: hf.FractionalLaplacian(mesh, S).assemble(*arguments)


def dense(setting: Setting) -> list[str]:
    mesh = setting.mesh("disc_4k")
    seconds = pynucleus(setting, mesh, "dense").get("seconds")
    return [f"{len(mesh.dofs):,}", "dense, entries to 1e-10", *race(assembly(mesh, "dense"), 10, seconds)]


def compressed(setting: Setting) -> list[list[str]]:
    mesh, path = setting.mesh("disc_16k"), setting.folder / "u.npy"
    operator = hf.FractionalLaplacian(mesh, S)
    A, b = operator.assemble("h", 1e-11), operator.load(1)
    factors = hf.cholesky(A, tol=1e-11)
    exact = factors.solve(b)

    def error(x: np.ndarray) -> float:
        """Relative, in the Euclidean norm or in the energy norm, whichever is larger."""
        e = x - exact
        return float(np.sqrt(max(e @ e / (exact @ exact), e @ (A @ e) / (b @ exact))))

    for tol in 10 ** np.arange(-3, -10, -0.5):
        H2 = operator.assemble("h2", tol)
        if (ours := error(cg(H2, b, rtol=1e-10, M=factors.inv)[0])) <= TARGET:
            break
    theirs = pynucleus(setting, mesh, "H2", path)
    errors = f"{ours:.1e}, {error(np.load(path)[mesh.dofs]):.1e}" if theirs else f"{ours:.1e}"
    return [
        [f"{len(b):,}", f"H² to {tol:.0e}", *race(assembly(mesh, "h2", tol), 10, theirs.get("seconds")), errors],
        ["", "its product", *race(lambda: H2 @ b, 20, theirs.get("product"))],
        ["", "H to 1e-8, against its H²", *race(assembly(mesh, "h"), 3, theirs.get("seconds"))],
    ]


def tables(setting: Setting) -> list[str]:
    header = ["unknowns", "task", "PyNucleus", "two threads", "one thread", "solution's error, ours and the peer's"]
    return [table(header, [dense(setting), *compressed(setting)])]
