"""Solves (−Δ)^s u = 1 on the unit disc, and compares u with the exact solution K (1 − |x|²)^s."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gamma

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.4)
parser.add_argument("--size", type=float, default=0.02, help="edge length")
parser.add_argument("--plot", default="solve_disc.png")
options = parser.parse_args()
s = options.s

u = hf.solve(hf.meshes.disc(options.size), s, f=1.0)

K = 1 / (4**s * gamma(1 + s) ** 2)
exact_energy = K * np.pi / (1 + s)
print(u)
print(f"relative error in the energy norm: {np.sqrt(1 - u.energy / exact_energy):.3f}")

x = np.linspace(-1, 1, 401)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
u.plot(left)
right.plot(x, K * (1 - x**2) ** s, "k:", label="exact")
right.plot(x, u(np.column_stack([x, 0 * x])), label="computed")
right.set(xlabel="x", ylabel="u(x, 0)")
right.legend()
figure.savefig(options.plot, dpi=120)
