"""Solves for f = 1 with PyNucleus at its defaults. Run by `accuracy.py`, with an interpreter that has PyNucleus.

python solve_pynucleus.py MESH.npz S DEGREE SOLUTION.npz

The last file receives its nodes and its values there. Only the assembly is timed.
"""

import json
import sys
from time import perf_counter

import numpy as np
import PyNucleus
from PyNucleus_fem.mesh import mesh1d, mesh2d


def main(path: str, s: str, degree: str, solution: str) -> None:
    with np.load(path) as arrays:
        points = arrays["points"].copy()
        cells = arrays["cells"].astype(np.int32)
    dim = points.shape[1]
    space = PyNucleus.dofmapFactory(f"P{degree}", (mesh1d if dim == 1 else mesh2d)(points, cells))
    kernel = PyNucleus.kernelFactory("fractional", dim=dim, s=float(s), horizon=np.inf)
    begin = perf_counter()
    A = space.assembleNonlocal(kernel, matrixFormat="H2")
    seconds = perf_counter() - begin
    b = np.array(space.assembleRHS(PyNucleus.functionFactory("constant", 1.0)).toarray())
    dense = np.column_stack([np.asarray(A * column) for column in np.eye(len(b))])
    np.savez(solution, nodes=space.getDoFCoordinates(), values=np.linalg.solve(dense, b))
    print(json.dumps({"seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
