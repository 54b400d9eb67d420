"""Times PyNucleus's assembly at its defaults. Run by `assembly.py`, with an interpreter that has PyNucleus.

python time_pynucleus.py MESH.npz S dense|H2
"""

import json
import sys
from time import perf_counter

import numpy as np
import PyNucleus
from PyNucleus_fem.mesh import mesh2d


def main(path: str, s: str, matrix_format: str) -> None:
    with np.load(path) as arrays:
        mesh = mesh2d(arrays["points"].copy(), arrays["cells"].astype(np.int32))
    hats = PyNucleus.dofmapFactory("P1", mesh)
    kernel = PyNucleus.kernelFactory("fractional", dim=2, s=float(s), horizon=np.inf)
    begin = perf_counter()
    hats.assembleNonlocal(kernel, matrixFormat=matrix_format)
    print(json.dumps({"unknowns": hats.num_dofs, "seconds": perf_counter() - begin}))


if __name__ == "__main__":
    main(*sys.argv[1:])
