"""The energy error for f = 1 on uniform and graded meshes, against the number of unknowns and against the time."""

import argparse
from time import perf_counter

import matplotlib.pyplot as plt
import numpy as np
from scipy.special import gamma

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("-s", type=float, default=0.5)
parser.add_argument("--levels", type=int, default=5, help="meshes on each curve")
parser.add_argument("--plot", default="graded_meshes.png")
options = parser.parse_args()
s = options.s

figure, axes = plt.subplots(2, 2, figsize=(9, 7), sharey="row", layout="constrained")
hf.solve(hf.meshes.disc(0.5), s, format="h2")  # the first call loads libraries
for d, domain, coarsest, ratio in (1, hf.meshes.interval, 1 / 25, 4), (2, hf.meshes.disc, 1 / 8, 2):
    exact = np.pi ** (d / 2) * gamma(d / 2) / (4**s * gamma(d / 2 + s) * gamma(1 + s + d / 2))
    for grading in 1, 2:
        unknowns, errors, seconds = [], [], []
        for h in coarsest / ratio ** np.arange(options.levels):
            runs = []
            while len(runs) < 3 and sum(runs) < 0.3:  # short times are noisy
                start = perf_counter()
                u = hf.solve(domain(h, grading), s, tol=min(1e-4, h**grading / 10))
                runs.append(perf_counter() - start)
            seconds.append(min(runs))
            unknowns.append(len(u.mesh.dofs))
            errors.append(np.sqrt(1 - u.energy / exact))
        rate = -np.polyfit(np.log(unknowns), np.log(errors), 1)[0]
        print(f"{domain.__name__}, grading {grading}: rate {rate:.2f}; ", end="")
        print(f"error {errors[-1]:.1e} with {unknowns[-1]} unknowns in {seconds[-1]:.1f} s")
        axes[d - 1, 0].loglog(unknowns, errors, "o-", label=f"grading={grading}: $N^{{-{rate:.2f}}}$")
        axes[d - 1, 1].loglog(seconds, errors, "o-")
    axes[d - 1, 0].set(title=domain.__name__, xlabel="unknowns N", ylabel="relative error in the energy norm")
    axes[d - 1, 1].set(title=domain.__name__, xlabel="seconds")
    axes[d - 1, 0].legend()
figure.savefig(options.plot, dpi=100)
