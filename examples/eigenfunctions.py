"""The six lowest eigenfunctions of the unit disc. Those that are not radial come in pairs."""

import argparse

import matplotlib.pyplot as plt

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.5)
parser.add_argument("--size", type=float, default=0.03, help="edge length")
parser.add_argument("--plot", default="eigenfunctions.png")
options = parser.parse_args()

values, modes = hf.eigenpairs(hf.meshes.disc(options.size, grading=2), options.s, k=6)
print("eigenvalues:", *(f"{value:.5f}" for value in values))

figure, axes = plt.subplots(2, 3, figsize=(11, 6), layout="compressed")
for value, u, ax in zip(values, modes, axes.flat, strict=True):
    u.plot(ax).set_title(f"λ = {value:.4f}")
figure.savefig(options.plot, dpi=90)
