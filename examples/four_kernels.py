"""One load under four kernels. All but the power are normalized, and so act on long waves as −Δ does."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf
from pyhfrac.kernels import fractional, radial

KERNELS = {
    "the power, s = 0.3": fractional(0.3),
    "tempered, rate 4": fractional(0.3, tempering=4).normalized(),
    "cut off at 0.5": fractional(0.3, horizon=0.5).normalized(),
    "constant out to 0.5": radial(1.0, horizon=0.5).normalized(),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=1e-2)
parser.add_argument("--plot", default="four_kernels.png")
options = parser.parse_args()


def load(x):
    return 1.0 + 3.0 * (np.abs(x).max(axis=1) < 0.25)


figure, panels = plt.subplot_mosaic([list(KERNELS), 4 * ["section"]], figsize=(13, 6), layout="constrained")
line = np.column_stack([np.linspace(-1.1, 1.1, 1100), np.zeros(1100)])
for name, kernel in KERNELS.items():
    u = hf.solve(hf.meshes.square(0.25), kernel=kernel, f=load, accuracy=options.accuracy)
    print(f"{name}: energy {u.energy:.4f}, {u.unknowns} unknowns")
    u.plot(panels[name])
    panels[name].set(title=name, xticks=[], yticks=[], xlabel="", ylabel="")
    values = u(line)
    panels["section"].plot(line[:, 0], values / values.max(), label=name)
panels["section"].set(xlabel="x, on the line y = 0", ylabel="u over its largest value")
panels["section"].legend()
figure.savefig(options.plot, dpi=80)
