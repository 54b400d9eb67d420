"""Noise separates into two phases by the Allen-Cahn equation, u_t + (−Δ)^s u + (u³ − u) / ε = 0."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.02, help="edge length")
parser.add_argument("--plot", default="allen_cahn.png")
options = parser.parse_args()

mesh = hf.meshes.disc(options.size)
epsilon = 0.03
noise = np.random.default_rng(0).uniform(-0.5, 0.5, len(mesh.points))
series = hf.evolve(mesh, 0.5, noise, [0.1, 0.3, 0.9], step=0.01, nonlinear=lambda x, u: (u * u - 1) * u / epsilon)

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="compressed")
for t, u, ax in zip(series.times, series, axes, strict=True):
    # The energy is a(u, u) / 2 + ∫ (u² − 1)² / 4ε. The square of u is of degree 2.
    wells = hf.interpolate(mesh, lambda x, u=u: u(x) ** 2, degree=2).distance(1.0) ** 2
    energy = u.energy / 2 + wells / (4 * epsilon)
    print(f"t = {t:g}: energy {energy:.3f}")
    u.plot(ax, vmin=-1, vmax=1, cmap="RdBu_r", colorbar=ax is axes[-1]).set_title(f"t = {t:g}, energy {energy:.1f}")
figure.savefig(options.plot, dpi=90)
