"""Solves to a true accuracy on an L-shape, for a load with a jump and a narrow peak, and draws the last mesh."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=5e-3)
parser.add_argument("--plot", default="adaptive_mesh.png")
options = parser.parse_args()


def f(x):
    patch = np.hypot(x[:, 0] + 0.5, x[:, 1] - 0.4) < 0.25
    peak = np.exp(-((x[:, 0] - 0.5) ** 2 + (x[:, 1] + 0.5) ** 2) / 0.02**2)
    return 1 + 2 * patch + 30 * peak


u = hf.solve(hf.meshes.lshape(0.5), s=0.5, f=f, accuracy=options.accuracy)
print(u)

figure, (whole, corner, values) = plt.subplots(1, 3, figsize=(13, 4.2), layout="compressed")
u.mesh.plot(whole).set_title(f"{len(u.mesh.cells):,} cells of degree {u.degree}")
u.mesh.plot(corner).set(xlim=(-0.1, 0.1), ylim=(-0.1, 0.1), title="the inner corner")
u.plot(values).set_title(f"u, with an error of {u.error:.1e}")
figure.savefig(options.plot, dpi=110)
