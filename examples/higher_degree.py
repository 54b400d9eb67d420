"""The paper's experiment for elements of degree 1 and 2, on its coarse square, on a graded mesh and on a cube."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf
from pyhfrac.studies import draw_reference, rank_study

RANKS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 27)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.5)
parser.add_argument("--size", type=float, help="of built-in meshes, in the place of the usual meshes")
parser.add_argument("--plot", default="higher_degree.png")
options = parser.parse_args()

paper = Path(__file__).parent / "meshes" / "square_coarse.npz"
coarse = hf.meshes.square(options.size) if options.size else hf.read_mesh(paper)
graded = hf.meshes.square(2 * options.size if options.size else 0.1, grading=4)
cube = hf.meshes.cube(2 * options.size if options.size else 0.2)
# Each has a mesh for degree 1 and one for degree 2. In 3D, the finer one gives the hats as many unknowns.
meshes = {"quasi-uniform": (coarse, coarse), "grading 4": (graded, graded), "cube": (cube.refine(), cube)}

figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), sharey=True, layout="constrained")
for (name, pair), ax in zip(meshes.items(), axes, strict=True):
    for degree, mesh in enumerate(pair, 1):
        study = rank_study(mesh, options.s, RANKS, degree=degree, methods=["svd"])
        errors = [point.error.value / study.inverse_norm for point in study.measurements]
        unknowns = study.partition.shape[0]
        ax.semilogy(np.cbrt(RANKS), errors, "o-", markersize=4, label=f"degree {degree}, {unknowns:,} unknowns")
        print(f"{name}, degree {degree}, {unknowns} unknowns: b = {study.rate('svd'):.1f}, at last {errors[-1]:.1e}")
    draw_reference(ax, RANKS)
    ax.set_title(name)
    ax.grid(alpha=0.3)
axes[0].set_ylabel(r"$\|A^{-1} - B_H\|_2 \, / \, \|A^{-1}\|_2$")
figure.savefig(options.plot, dpi=120)
