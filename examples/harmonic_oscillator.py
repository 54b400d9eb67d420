"""The eigenvalues of (−Δ)^½ + x² on the line are the zeros of Ai′(−x) and of Ai(−x), in turn."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import ai_zeros

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--accuracy", type=float, default=1e-4)
parser.add_argument("--plot", default="harmonic_oscillator.png")
options = parser.parse_args()

line = hf.Mesh([-40.0, 0.0, 40.0], [[0, 1], [1, 2]])
values, modes = hf.eigenpairs(line, 0.5, k=4, reaction=lambda x: x[:, 0] ** 2, accuracy=options.accuracy)
exact = np.sort(-np.concatenate(ai_zeros(2)[:2]))

x = np.linspace(-3.5, 3.5, 400)
figure, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
ax.plot(x, x**2, color="gray", label="$V = x^2$")
for value, truth, u in zip(values, exact, modes, strict=True):
    print(f"λ = {value:.7f}, exact {truth:.7f}")
    ax.plot(x, value + u(x) / 2, label=f"λ = {value:.7f}")
ax.set(xlabel="x", ylabel="λ + u / 2", ylim=(0, 4.8))
figure.legend(loc="outside right upper", reverse=True)
figure.savefig(options.plot, dpi=90)
