"""Times PyNucleus at its defaults. Run by `performance.py`, with an interpreter that has PyNucleus.

python time_pynucleus.py MESH.npz S dense|H2 [SOLUTION.npy]

The last file receives its solution for f = 1, with one value for each mesh point.
"""

import json
import sys
from time import perf_counter
from timeit import repeat

import numpy as np
import PyNucleus
from PyNucleus_fem.mesh import mesh2d
from scipy.sparse.linalg import LinearOperator, cg


def main(path: str, s: str, matrix_format: str, solution: str | None = None) -> None:
    with np.load(path) as arrays:
        points, cells = arrays["points"].copy(), arrays["cells"].astype(np.int32)
    hats = PyNucleus.dofmapFactory("P1", mesh2d(points, cells))
    kernel = PyNucleus.kernelFactory("fractional", dim=2, s=float(s), horizon=np.inf)
    begin = perf_counter()
    A = hats.assembleNonlocal(kernel, matrixFormat=matrix_format)
    seconds = perf_counter() - begin
    b = np.array(hats.assembleRHS(PyNucleus.functionFactory("constant", 1.0)).toarray())
    if solution:
        x, _ = cg(LinearOperator(2 * b.shape, lambda v: np.asarray(A * v), dtype=float), b, rtol=1e-10)
        values = np.zeros(len(points))
        values[cells] = np.append(x, 0)[np.maximum(hats.dofs, -1)]  # boundary vertices have negative numbers
        np.save(solution, values)
    print(json.dumps({"seconds": seconds, "product": min(repeat(lambda: A * b, number=1, repeat=20))}))


if __name__ == "__main__":
    main(*sys.argv[1:])
