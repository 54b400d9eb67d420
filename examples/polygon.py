"""A plate with a hole, meshed by Gmsh and refined at the hole's corners. Two loads share one assembly."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.6)
parser.add_argument("--size", type=float, default=0.08, help="edge length")
parser.add_argument("--plot", default="polygon.png")
options = parser.parse_args()

hole = [(0.7, 0.6), (1.3, 0.6), (1.0, 1.2)]
mesh = hf.meshes.polygon([(0, 0), (2, 0), (2, 1.3), (1, 2), (0, 1.3)], [hole], h=options.size)
for radius in 0.25, 0.12, 0.06:
    distances, _ = KDTree(hole).query(mesh.points[mesh.cells].mean(axis=1))
    mesh = mesh.refine(distances < radius)

even, wavy = hf.solve(mesh, options.s, [1.0, lambda x: np.sin(np.pi * x[:, 0])])
print(f"{mesh}, area {mesh.measure:.3f}; energies {even.energy:.4f} and {wavy.energy:.4f}")

figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="compressed")
for picture, ax, title in zip((mesh, even, wavy), axes, ("mesh", "f = 1", "f = sin πx"), strict=True):
    picture.plot(ax).set_title(title)
figure.savefig(options.plot, dpi=100)
