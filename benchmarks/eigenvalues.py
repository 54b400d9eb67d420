"""The relative errors of the two lowest distinct eigenvalues of the unit ball, on graded meshes."""

import json

from common import HERE

import pyhfrac as hf

CASES = {1: ("interval", 0.002, 3, 1e-9), 2: ("disc", 0.025, 2, 1e-6), 3: ("ball", 0.125, 2, 1e-4)}

if __name__ == "__main__":
    for exact in json.loads((HERE.parent / "tests" / "data" / "ball_eigenvalues.json").read_text()):
        name, h, grading, tol = CASES[exact["dim"]]
        mesh = getattr(hf.meshes, name)(h, grading)
        first, second = hf.eigenpairs(mesh, exact["s"], 2, tol)[0] / [exact["first"], exact["second"]] - 1
        print(f"{name}({h}, grading={grading}), {len(mesh.dofs)} unknowns, s = {exact['s']}: {first:.1e}, {second:.1e}")
