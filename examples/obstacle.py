"""The obstacle problem, min((−Δ)^s u, u − ψ) = 0. A stiff penalty pushes u up wherever it lies below ψ."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.005, help="edge length")
parser.add_argument("--plot", default="obstacle.png")
options = parser.parse_args()


def psi(x):
    return np.maximum(0.5 - 6 * (x[:, 0] + 0.4) ** 2, 0.3 - 4 * (x[:, 0] - 0.45) ** 2)


mesh = hf.meshes.interval(options.size, grading=2)
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.fill_between(mesh.points[:, 0], 0, psi(mesh.points).clip(0), color="lightgray", label="obstacle")
for s in 0.2, 0.5, 0.9:
    u = hf.solve(mesh, s, f=0.0, nonlinear=lambda x, u: -1e6 * np.maximum(psi(x) - u, 0))
    print(f"s = {s}: u(0) = {u(0.0):.3f}; the least u − ψ at a vertex is {(u.values - psi(mesh.points)).min():.0e}")
    u.plot(ax, label=f"s = {s}")
ax.legend()
figure.savefig(options.plot, dpi=90)
