"""Finds the order s from noisy values of the mean exit time from the disc, which solves (−Δ)^s u = 1."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gamma

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.05, help="edge length")
parser.add_argument("--plot", default="fit_order.png")
options = parser.parse_args()

x = np.linspace([-0.95, 0], [0.95, 0], 39)
data = np.random.default_rng(0).normal((1 - x[:, 0] ** 2) ** 0.35 / (4**0.35 * gamma(1.35) ** 2), 0.02)
mesh = hf.meshes.disc(options.size, grading=2)
fit = minimize_scalar(lambda s: np.sum((hf.solve(mesh, s, tol=1e-4)(x) - data) ** 2), bounds=(0.05, 0.95))
print(f"s = {fit.x:.3f} after {fit.nfev} solves; the data were made with s = 0.35")

figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(x[:, 0], data, "k.", label="synthetic data")
for s, style in (0.2, ":"), (fit.x, "-"), (0.5, "--"):
    ax.plot(x[:, 0], hf.solve(mesh, s, tol=1e-4)(x), style, label=f"s = {s:.3f}")
ax.set(xlabel="x", ylabel="mean exit time")
ax.legend()
figure.savefig(options.plot, dpi=90)
