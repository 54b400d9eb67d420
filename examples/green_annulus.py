"""Draws Green's function of an annulus, and how it leaves the two circles. The process jumps across the hole."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.08)
parser.add_argument("--plot", default="green_annulus.png")
options = parser.parse_args()

s = 0.5
inner = 0.4
source = np.array([0.7, 0.0])
probe = np.array([-0.5, 0.4])

mesh = hf.meshes.annulus(options.size, inner)
for radius in 0.15, 0.08, 0.04:
    mesh = mesh.refine(lambda x, radius=radius: np.linalg.norm(x - source, axis=1) < radius)
green, swapped = hf.solve(mesh.graded(3), s, [hf.dirac(source), hf.dirac(probe)], degree=2)
print(f"G(probe, source) = {green(probe):.5f}, and G(source, probe) = {swapped(source):.5f}")

figure, (values, slopes) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="compressed")
logarithm = hf.interpolate(mesh.refine(), lambda x: np.log10(np.clip(green(x), 1e-3, 10)))
logarithm.plot(values, cmap="viridis").set_title("log₁₀ G(x, source)")
angles = np.linspace(-np.pi, np.pi, 361)
circle = np.column_stack([np.cos(angles), np.sin(angles)])
for radius, name in (inner, "inner circle"), (1.0, "outer circle"):
    slopes.semilogy(np.degrees(angles), green.normal_derivative(radius * circle), label=name)
slopes.set(xlabel="angle from the source, in degrees", title="G / √dist at the boundary", xticks=range(-180, 181, 90))
slopes.legend()
figure.savefig(options.plot, dpi=110)
