"""The paper's curve on discs of up to a million unknowns, and the rank that one relative error needs on each."""

import argparse
import csv
import sys

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

# Each method has its ranks, the most unknowns for which its work fits in 24 GB, and an error that those ranks reach.
METHODS = {
    "skeleton": ([4, 8, 16, 24], 1_000_000, 1e-2),
    "h2": ([4, 8, 12], 256_000, 1e-3),
    "arithmetic": ([2, 4, 6, 8], 256_000, 1e-3),
}
PAPERS_RATE = 16  # the b in exp(−b r^(1/4)) that fits the paper's cases

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=int, nargs="+", default=[16_000, 64_000, 256_000, 1_000_000], help="unknowns")
parser.add_argument("--plot", default="rank_by_size.png")
options = parser.parse_args()

table = csv.writer(sys.stdout, lineterminator="\n")
table.writerow(["method", "unknowns", "rank", "relative error", "lower", "upper", "MB"])
figure, panels = plt.subplots(1, 2, figsize=(12, 4.4), layout="constrained")
for colour, (method, (ranks, largest, target)) in enumerate(METHODS.items()):
    needed = {}
    for size, marker in zip(options.sizes, "os^D", strict=False):
        if size > largest:
            continue
        mesh = hf.meshes.disc(np.sqrt(3 / size))
        study = hf.studies.rank_study(mesh, 0.5, ranks, methods=[method], leaf_size=48, tol=1e-8)
        unknowns = study.partition.shape[0]
        errors = []
        for point in study.measurements:
            relative = np.array([point.error.value, point.error.lower, point.error.upper]) / study.inverse_norm
            table.writerow([method, unknowns, point.rank, *(f"{x:.3e}" for x in relative), round(point.nbytes / 1e6)])
            errors.append(relative[0])
        sys.stdout.flush()
        label = f"{hf.studies.METHODS[method]}, {unknowns:,}"
        panels[0].semilogy(np.cbrt(ranks), errors, f"C{colour}{marker}-", fillstyle="none", linewidth=1, label=label)
        # Between two ranks, the logarithm of the error is about linear in r^(1/3).
        root = np.interp(-np.log(target), -np.log(errors), np.cbrt(ranks), left=np.nan, right=np.nan)
        needed[unknowns] = root**3
    sizes = np.array(list(needed))
    label = f"{hf.studies.METHODS[method]}, for {target:g}"
    panels[1].semilogx(sizes, list(needed.values()), f"C{colour}o-", label=label)
    print(f"# {method}: the rank for {target:g} is", ", ".join(f"{rank:.1f}" for rank in needed.values()))

# Over ‖A⁻¹‖₂ ∼ N, the theorem's bound is C N^(1/2) log N exp(−b r^(1/4)). It is about the H inverse, which came last,
# and C is chosen to meet its first point.
first_size = sizes[0]
first_rank = needed[first_size]
growth = np.sqrt(sizes / first_size) * np.log(sizes) / np.log(first_size)
panels[1].semilogx(sizes, (first_rank**0.25 + np.log(growth) / PAPERS_RATE) ** 4, "k:", label="the theorem's growth")
panels[0].set(xlabel="$r^{1/3}$, for rank $r$", ylabel=r"$\|A^{-1} - B\|_2 \, / \, \|A^{-1}\|_2$")
panels[1].set(xlabel="unknowns", ylabel="rank for a given relative error", ylim=(0, None))
panels[0].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
panels[1].legend(fontsize="small")
for ax in panels:
    ax.grid(alpha=0.3)
figure.savefig(options.plot, dpi=110)
