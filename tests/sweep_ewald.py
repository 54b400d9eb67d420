"""Checks the product of Ewald's method on random problems, against a dense matrix that is far more accurate.

    python tests/sweep_ewald.py --seconds 1800

The error is ‖A^(−½) (Ã − A) A^(−½)‖₂, which bounds that of the solution for every f. The meshes reach from those that
the method suits to those that it must decline. test_ewald.py runs the first problems.
"""

import argparse
import time
from typing import NamedTuple

import numpy as np
from cases import cornered, mapped
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, eigsh
from scipy.spatial import Delaunay
from scipy.stats import special_ortho_group
from sweep import jittered

import pyhfrac as hf
from pyhfrac._support import runtime
from pyhfrac.assembly import budget
from pyhfrac.assembly.ewald.matrix import EwaldMatrix
from pyhfrac.assembly.ewald.plan import faster_plan
from pyhfrac.assembly.ewald.short_range import FacetsTooClose
from pyhfrac.mesh.measures import diameter
from pyhfrac.space.space import Space

DOMAINS = {2: ["square", "lshape", "disc", "corner", "Delaunay", "layer"], 3: ["cube", "ball", "Delaunay", "layer"]}
UNKNOWNS = {2: (500, 2000), 3: (100, 400)}
STRONGEST_GRADING = {2: 2, 3: 1.6}
MOST_STRETCH = {2: 30, 3: 6}


class Outcome(NamedTuple):
    description: str
    dim: int
    share: float | None  # the error over `tol`, unless the method was declined


def product_of(plan):
    with runtime.workers() as pool:
        return EwaldMatrix(plan, pool, progress=False)


def relative_error(product, A):
    """‖A^(−½) (Ã − A) A^(−½)‖₂, to a few percent."""
    R = cholesky(A)

    def error(x):
        y = solve_triangular(R, x, check_finite=False)
        return solve_triangular(R, product @ y - A @ y, trans="T", check_finite=False)

    start = np.random.default_rng(0).standard_normal(len(A))
    operator = LinearOperator(A.shape, error, dtype=float)
    return abs(eigsh(operator, 1, v0=start, ncv=12, tol=0.1, return_eigenvectors=False)[0])


def with_a_layer(mesh, thickness):
    """The cells at one side keep that share of their thickness, while all others stay round."""
    points = mesh.points.copy()
    first, second = np.unique(points[:, 0].round(9))[:2]
    points[points[:, 0] < (first + second) / 2, 0] = second - thickness * (second - first)
    return hf.Mesh(points, mesh.cells)


def domain(name, dim, h, grading, rng):
    if name == "corner":
        return cornered(h, grading)
    if name == "layer":
        return with_a_layer(hf.meshes.square(h) if dim == 2 else hf.meshes.cube(h), 10 ** -rng.uniform(0, 2))
    if name == "Delaunay":
        # In 3D it has slivers.
        mesh = hf.meshes.disc(h) if dim == 2 else hf.meshes.ball(h)
        points = mesh.points + rng.uniform(-0.3, 0.3, mesh.points.shape) * h
        points[np.setdiff1d(mesh.cells, mesh.dofs)] = mesh.points[np.setdiff1d(mesh.cells, mesh.dofs)]
        points *= 1 + 1e-3 * rng.random((len(points), 1))
        return hf.Mesh(points, Delaunay(points).simplices)
    return getattr(hf.meshes, name)(h, grading)


def draw_mesh(rng, scale):
    dim = rng.choice([2, 3], p=[0.7, 0.3])
    name = rng.choice(DOMAINS[dim])
    grading = rng.choice([1, rng.uniform(1, STRONGEST_GRADING[dim])])
    jitter = rng.choice([0, rng.uniform(0, 0.6)]) * (name != "Delaunay")
    stretch = rng.choice([1, MOST_STRETCH[dim] ** rng.random()])
    wanted = scale * rng.uniform(*UNKNOWNS[dim])
    meshes = (domain(name, dim, h, grading, rng) for h in 0.5 * 0.93 ** np.arange(200))
    mesh = jittered(next(mesh for mesh in meshes if len(mesh.dofs) >= wanted), jitter, rng)
    # A lattice along the axes of the grid is a case of its own.
    turn = special_ortho_group.rvs(dim, random_state=rng) if rng.random() < 0.5 else np.eye(dim)
    size = 10 ** rng.uniform(-6, 6)
    mesh = mapped(mesh, lambda points: size * (points * [stretch, 1, 1][:dim] @ turn + rng.uniform(-9, 9, dim)))
    return mesh, f"{name} in {dim}D, grading {grading:.2f}, jitter {jitter:.2f}, stretch {stretch:.3g}"


def draw_kernel(rng, mesh, s):
    """One without a horizon, whose width lies between a tenth of a cell and twice the domain."""
    cell = mesh.volumes.mean() ** (1 / mesh.dim)
    width = float(np.exp(rng.uniform(np.log(cell / 10), np.log(2 * diameter(mesh)))))
    power = float(rng.choice([0, 1, mesh.dim + 2 * s]))
    choices = [
        hf.kernels.fractional(s, tempering=1 / width),
        hf.kernels.radial(lambda r: np.exp(-((r / width) ** 2)), power=power),
        hf.kernels.radial(lambda r: (1 + r / width) ** -(mesh.dim + 0.5), power=power),
        hf.kernels.radial(lambda r: (0.1 + (r / width) ** 2) * np.exp(-r / width), power=power),
    ]
    kind = rng.integers(len(choices))
    return choices[kind], f"profile {kind}, power {power:.2f}, {width / cell:.3g} cells wide"


def outcome(seed, scale=1.0, *, radial=False):
    rng = np.random.default_rng(seed)
    mesh, shape = draw_mesh(rng, scale)
    s = float(rng.choice([0.02, 0.5, 0.98, *rng.uniform(0.02, 0.98, 5)]))
    smallest = budget.SMALLEST_EWALD_TOL[mesh.dim]
    tol = smallest if rng.random() < 0.2 else 10 ** rng.uniform(np.log10(smallest), -2.5)
    products = rng.choice([2, 8, 50])
    description = f"seed {seed}: {shape}, {len(mesh.dofs)} unknowns, s = {s:.3f}, tol = {tol:.1e}"
    kernel = hf.kernels.fractional(s)
    if radial:
        kernel, profile = draw_kernel(rng, mesh, s)
        description += f", {profile}"
    (term,) = kernel.in_dimension(mesh.dim).tabulated
    plan = faster_plan(Space(mesh), term, tol, products)
    try:
        product = plan and product_of(plan)
    except FacetsTooClose:
        product = None
    if product is None:
        return Outcome(description, mesh.dim, None)
    A = hf.NonlocalOperator(mesh, kernel, 1e-12 if mesh.dim == 2 else min(tol, 1e-4) / 100).assemble("dense")
    return Outcome(description, mesh.dim, relative_error(product, A) / tol)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=1800)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of unknowns")
    parser.add_argument("--radial", action="store_true", help="draw tempered kernels and other profiles")
    arguments = parser.parse_args()
    end = time.monotonic() + arguments.seconds
    outcomes = []
    while time.monotonic() < end:
        outcomes.append(outcome(arguments.first + len(outcomes), arguments.scale, radial=arguments.radial))
        description, _, share = outcomes[-1]
        print(f"{description}: {'declined' if share is None else f'{share:.2f}'}", flush=True)
    for dim in 2, 3:
        shares = [each.share for each in outcomes if each.dim == dim]
        taken = [share for share in shares if share is not None]
        print(f"{dim}D: {len(taken)} of {len(shares)} taken, largest error / tol {max(taken, default=0):.2f}")
    return any((each.share or 0) > 1 for each in outcomes)


if __name__ == "__main__":
    raise SystemExit(main())
