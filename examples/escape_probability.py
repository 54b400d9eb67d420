"""The chance that a stable Lévy flight from x leaves (−1, 1) to the right: (−Δ)^s u = 0, with u = 1 there."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import betainc

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.01, help="edge length")
parser.add_argument("--plot", default="escape_probability.png")
options = parser.parse_args()

x = np.linspace(-0.9, 0.9, 19)
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
for s in 0.1, 0.5, 0.9:
    u = hf.solve(hf.meshes.interval(options.size, grading=3), s, f=0.0, exterior=lambda y: y[:, 0] > 1)
    exact = betainc(s, s, (1 + x) / 2)
    print(f"s = {s}: u(0.5) = {u(0.5):.4f}, error {np.abs(u(x) - exact).max():.0e}")
    u.plot(ax, label=f"s = {s}")
    ax.plot(x, exact, "k.", label="exact" if s == 0.9 else None)
ax.set(xlabel="x", ylabel="probability of an escape to the right")
ax.legend()
figure.savefig(options.plot, dpi=90)
