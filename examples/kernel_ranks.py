"""The paper's experiment for a tempered and a truncated kernel, which its theorem does not cover."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf
from pyhfrac.kernels import fractional
from pyhfrac.studies import draw_reference, rank_study

RANKS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 27)
KERNELS = [fractional(0.5), fractional(0.5, tempering=4), fractional(0.5, horizon=0.25), fractional(0.5, horizon=1)]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, help="of a built-in L-shape, in the place of the paper's")
parser.add_argument("--plot", default="kernel_ranks.png")
options = parser.parse_args()

paper = Path(__file__).parent / "meshes" / "lshape_paper.npz"
mesh = hf.meshes.lshape(options.size) if options.size else hf.read_mesh(paper)
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for kernel in KERNELS:
    study = rank_study(mesh, ranks=RANKS, methods=["svd"], kernel=kernel)
    errors = [point.error.value / study.inverse_norm for point in study.measurements]
    ax.semilogy(np.cbrt(RANKS), errors, "o-", markersize=4, label=repr(kernel))
    blocks = f"{len(study.partition.far)} far and {len(study.partition.near)} near blocks"
    print(f"{kernel}: {blocks}, b = {study.rate('svd'):.1f}, at last {errors[-1]:.1e}")
draw_reference(ax, RANKS)
ax.set_ylabel(r"$\|A^{-1} - B_H\|_2 \, / \, \|A^{-1}\|_2$")
ax.grid(alpha=0.3)
figure.savefig(options.plot, dpi=100)
