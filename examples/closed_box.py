"""One source under the integral and the regional operator: u + L u = f. The first loses mass to the exterior."""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.05)
parser.add_argument("--plot", default="closed_box.png")
options = parser.parse_args()


def source(x):
    return 5 * np.exp(-10 * ((x - [-0.6, -0.5]) ** 2).sum(axis=1))


mesh = hf.meshes.square(options.size, grading=1.5)
supply = hf.interpolate(mesh, source, degree=3).integral()
kernel = hf.kernels.fractional(0.5)
figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for panel, (name, each) in zip(panels, {"integral": kernel, "regional": kernel.regional()}.items(), strict=True):
    u = hf.solve(mesh, kernel=each, f=source, reaction=1.0)
    title = f"{name}: {u.integral() / supply:.0%} of the mass stays"
    print(title)
    u.plot(panel, vmin=0, vmax=2)
    panel.set(title=title)
figure.savefig(options.plot, dpi=80)
