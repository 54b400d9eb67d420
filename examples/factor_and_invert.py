"""Uses the H-matrix of an L-shape as a direct solver, as a preconditioner and for its inverse, and draws its blocks."""

import argparse

import matplotlib.pyplot as plt
from scipy.sparse.linalg import cg

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.025, help="edge length")
parser.add_argument("--plot", default="blocks.png")
options = parser.parse_args()

operator = hf.FractionalLaplacian(hf.meshes.lshape(options.size), s=0.75)
A, b = operator.assemble("h", tol=1e-8), operator.load(1.0)
print(A)

direct = hf.cholesky(A, tol=1e-8)
print(direct, f"energy {b @ direct.solve(b):.8f}, error of the factors {hf.norm2(A - direct.L @ direct.U)}")

steps = []
x, _ = cg(A, b, rtol=1e-10, M=hf.cholesky(A, rank=1).inv, callback=steps.append)
print(f"preconditioned at rank 1: energy {b @ x:.8f} after {len(steps)} steps")

B = hf.inverse(A, tol=1e-6)
print(B, f"error {hf.inverse_error(A, B)}")

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.6), layout="constrained")
A.plot(left).set_title("A, to 1e-8")
B.plot(right).set_title("its inverse, to 1e-6")
figure.savefig(options.plot, dpi=120)
