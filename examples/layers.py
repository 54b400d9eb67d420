"""Layers on an unstructured mesh of a plate with a hole, and what they do for the energy. It needs Gmsh."""

import argparse

import matplotlib.pyplot as plt

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=0.2)
parser.add_argument("--plot", default="layers.png")
options = parser.parse_args()

outline = [(0, 0), (3, 0), (3, 1), (2, 1), (2, 2), (0, 2)]
mesh = hf.meshes.polygon(outline, holes=[[(0.7, 0.7), (1.3, 0.9), (0.9, 1.3)]], h=options.size)

figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for grading, ax in zip((1, 3), axes, strict=True):
    graded = mesh.graded(grading)
    u = hf.solve(graded, s=0.5, degree=2)
    # Galerkin energies increase toward the true one.
    print(f"grading {grading}: energy {u.energy:.5f} with {len(u.coefficients)} unknowns")
    graded.plot(ax).set_title(f"grading {grading}, {len(graded.cells)} triangles")
figure.savefig(options.plot, dpi=120)
