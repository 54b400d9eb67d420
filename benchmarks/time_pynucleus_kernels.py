"""Times PyNucleus at its defaults for one kernel. Run by `kernels.py`, with an interpreter that has PyNucleus.

python time_pynucleus_kernels.py MESH.npz truncated|constant|tempered|regional dense|sparse|H2 SOLUTION.npy

The mesh has a collar around the unit disc, if the kernel has a horizon. The last file receives the solution for f = 1
at each mesh point, times the factor in front of the kernel, so that it belongs to the kernel without a constant.
"""

import json
import sys
from time import perf_counter

import numpy as np
import PyNucleus
from PyNucleus_fem.mesh import mesh2d
from scipy.sparse.linalg import LinearOperator, cg

KERNELS = {
    "truncated": ("fractional", {"s": 0.75, "horizon": 0.2}),
    "constant": ("constant", {"horizon": 0.2}),
    "tempered": ("fractional", {"s": 0.75, "tempered": 2.0}),
    "regional": ("fractional", {"s": 0.75}),
}


def main(path: str, name: str, matrix_format: str, solution: str) -> None:
    with np.load(path) as arrays:
        points, cells = arrays["points"].copy(), arrays["cells"].astype(np.int32)
    family, options = KERNELS[name]
    kernel = PyNucleus.kernelFactory(family, dim=2, **options)
    domain = [PyNucleus.functionFactory("radialIndicator", 1 - 1e-6)] if "horizon" in options else []
    hats = PyNucleus.dofmapFactory("P1", mesh2d(points, cells), *domain)
    begin = perf_counter()
    A = hats.assembleNonlocal(kernel, matrixFormat=matrix_format, zeroExterior=name != "regional")
    seconds = perf_counter() - begin
    b = np.array(hats.assembleRHS(PyNucleus.functionFactory("constant", 1.0)).toarray())
    x, _ = cg(LinearOperator(2 * b.shape, lambda v: np.asarray(A * v), dtype=float), b, rtol=1e-10, maxiter=3000)
    values = np.zeros(len(points))
    values[cells] = np.append(x, 0)[np.maximum(hats.dofs, -1)]  # Vertices without an unknown have negative numbers.
    np.save(solution, 2 * kernel.scalingValue * values)
    print(json.dumps({"seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
