"""The main job, for scripts/check-installs. Arguments: the toolkit to expect, and 1 if the build has OpenMP."""

import json
import os
import subprocess
import sys

import meshio
import numpy as np

import pyhfrac as hf

toolkit, openmp, tol = sys.argv[1], sys.argv[2] == "1", 1e-6
assert "site-packages" in hf.__file__
mesh = hf.meshes.lshape(0.04)
hf.solve(mesh, 0.75).save("part.msh")
operator = hf.FractionalLaplacian(hf.read_mesh("part.msh"), 0.75)
A, b = operator.assemble("dense"), operator.load(lambda p: 1 + p[:, 0] ** 2)
exact, solutions = np.linalg.solve(A, b), []

for threads in 1, 2:
    command = ["pyhfrac", "solve", "part.msh", "-s", "0.75", "-f", "1 + x^2", "-o", "u.vtu", "--json"]
    result = subprocess.run(command, env={**os.environ, "OMP_NUM_THREADS": str(threads)}, capture_output=True)
    assert (result.returncode, result.stderr) == (0, b""), result.stderr
    figures = json.loads(result.stdout)
    assert (figures["toolkit"], figures["threads"]) == (toolkit, threads if openmp else 1) and figures["iterations"]
    solutions.append(meshio.read("u.vtu").point_data["u"][mesh.dofs])

differences = [solutions[0] - exact, solutions[1] - exact, solutions[0] - solutions[1]]
*errors, between = (np.sqrt(e @ A @ e / (b @ exact)) for e in differences)
H = operator.assemble("h", tol=1e-8)
estimate = hf.inverse_error(H, hf.inverse(H, tol=tol))
assert max(*errors, between) <= tol and estimate.upper <= tol * np.linalg.norm(exact) / np.linalg.norm(b)
print(f"  {sys.version.split()[0]}, {toolkit}, OpenMP {openmp}: error {max(errors):.1e}, between threads {between:.1e}")
