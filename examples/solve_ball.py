"""Solves (−Δ)^s u = 1 on the unit ball, and compares u with the exact solution K (1 − |x|²)^s."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gamma

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.6)
parser.add_argument("--size", type=float, default=0.1, help="edge length")
parser.add_argument("--plot", default="solve_ball.png")
options = parser.parse_args()
s = options.s

mesh = hf.meshes.ball(options.size)
u = hf.solve(mesh, s, f=1.0, tol=1e-4)

K = gamma(1.5) / (4**s * gamma(1.5 + s) * gamma(1 + s))
exact_energy = K * np.pi**1.5 * gamma(1 + s) / gamma(2.5 + s)
print(u)
print(f"relative error in the energy norm: {np.sqrt(1 - u.energy / exact_energy):.3f}")

x = np.linspace(-1, 1, 401)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
mesh.plot(left)
u.plot(middle)
right.plot(x, K * (1 - x**2) ** s, "k:", label="exact")
right.plot(x, u(x[:, None] * [1, 0, 0]), label="computed")
right.set(xlabel="x", ylabel="u(x, 0, 0)")
right.legend()
figure.savefig(options.plot, dpi=100)
