"""Assembly on the unit disc, from the mesh to the matrix, and the H² product, beside PyNucleus at its defaults."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from common import HERE, compare, run_peer
from scipy.sparse.linalg import cg

import pyhfrac as hf

TARGET = 3e-5  # for the error of the solution that our H²-matrix gives, in both norms

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has PyNucleus")
parser.add_argument("-s", type=float, default=0.7)
options = parser.parse_args()


def peer(path: Path, *arguments: object) -> dict[str, float]:
    driver = HERE / "time_pynucleus.py"
    return run_peer(options.pynucleus, driver, path, options.s, *arguments) if options.pynucleus else {}


def dense(path: Path) -> None:
    mesh, seconds = hf.read_mesh(path), peer(path, "dense").get("seconds")
    compare("dense", lambda: hf.FractionalLaplacian(mesh, options.s).assemble("dense"), 5, seconds)


def compressed(path: Path) -> None:
    mesh = hf.read_mesh(path)
    operator = hf.FractionalLaplacian(mesh, options.s)
    A, b = operator.assemble("h", 1e-11), operator.load(1)
    factors = hf.cholesky(A, tol=1e-11)
    exact = factors.solve(b)

    def errors(x: np.ndarray) -> np.ndarray:
        """Relative, in the Euclidean norm and in the energy norm."""
        return np.sqrt([(x - exact) @ (x - exact) / (exact @ exact), (x - exact) @ (A @ (x - exact)) / (b @ exact)])

    with tempfile.TemporaryDirectory() as folder:
        if theirs := peer(path, "H2", Path(folder, "u.npy")):
            print("PyNucleus: errors {:.1e}, {:.1e}".format(*errors(np.load(Path(folder, "u.npy"))[mesh.dofs])))
    for tol in 10 ** np.arange(-3, -10, -0.5):
        H2 = operator.assemble("h2", tol)
        if (ours := errors(cg(H2, b, rtol=1e-10, M=factors.inv)[0])).max() <= TARGET:
            break
    print(f"H² to {tol:.1e}: errors {ours[0]:.1e}, {ours[1]:.1e}; {H2.nbytes / 1e6:.0f} MB")
    compare("H²", lambda: hf.FractionalLaplacian(mesh, options.s).assemble("h2", tol), 5, theirs.get("seconds"))
    compare("its product", lambda: H2 @ b, 20, theirs.get("product"))
    compare("H to 1e-8", lambda: hf.FractionalLaplacian(mesh, options.s).assemble("h"), 3, theirs.get("seconds"))


dense(HERE / "meshes" / "disc_4k.npz")
compressed(HERE / "meshes" / "disc_16k.npz")
