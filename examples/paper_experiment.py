"""The nine cases of Karkulik and Melenk: ‖A⁻¹ − B_H‖₂ by block rank, for η = 2 and leaf size 20."""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt

import pyhfrac as hf
from pyhfrac.studies import draw_reference, rank_study

MESHES = {"square_coarse": "coarse square", "square_fine": "fine square", "lshape_paper": "L-shape"}
ORDERS = (0.25, 0.5, 0.75)
RANKS = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 27)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--meshes", nargs="+", choices=MESHES, default=list(MESHES))
parser.add_argument("--plot", default="paper_experiment.png")
options = parser.parse_args()

count = len(options.meshes)
figure, axes = plt.subplots(1, count, figsize=(4 * count, 4.2), sharey=True, squeeze=False, layout="constrained")
print("Rates b in C exp(-b r^(1/3)) and in C exp(-b r^(1/4))")
print(f"{'mesh':<14}{'unknowns':>9}{'far':>7}{'near':>7}{'s':>6}{'b, 1/3':>8}{'b, 1/4':>8}{'error at r = 27':>17}")
for name, ax in zip(options.meshes, axes[0], strict=True):
    mesh = hf.read_mesh(Path(__file__).parent / "meshes" / f"{name}.npz")
    for s in ORDERS:
        study = rank_study(mesh, s, RANKS, methods=["svd"], eta=2, leaf_size=20, progress=sys.stderr.isatty())
        errors = [point.error.value for point in study.measurements]
        ax.semilogy([rank ** (1 / 3) for rank in RANKS], errors, "o-", markersize=4, label=f"s = {s}")
        print(
            f"{MESHES[name]:<14}{len(mesh.dofs):9}{len(study.partition.far):7}{len(study.partition.near):7}{s:6}"
            f"{study.rate('svd', 1 / 3):8.1f}{study.rate('svd', 1 / 4):8.1f}{errors[-1]:17.1e}",
            flush=True,
        )
    draw_reference(ax, RANKS)
    ax.set_title(f"{MESHES[name]}, {len(mesh.cells)} triangles")
    ax.grid(alpha=0.3)
axes[0, 0].set_ylabel(r"$\|A^{-1} - B_H\|_2$")
figure.savefig(options.plot, dpi=120)
print(f"wrote {options.plot}")
