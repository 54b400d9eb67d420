"""Problems whose continuous solutions have a known energy, on coarse, unstructured and turned meshes."""

import json
import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import betainc, eval_gegenbauer, gammaln, hyp1f1, roots_gegenbauer

import pyhfrac as hf
from pyhfrac.space.projection import project
from pyhfrac.space.space import Space

RECORDS = json.loads((Path(__file__).parent / "data" / "true_values.json").read_text())
VALUES = {(record["domain"], record["s"]): record for record in RECORDS}
OUTLINES = {
    "square": [(-1, -1), (1, -1), (1, 1), (-1, 1)],
    "lshape": [(-1, -1), (1, -1), (1, 0), (0, 0), (0, 1), (-1, 1)],
}


class Truth(NamedTuple):
    """A right-hand side, and ∫ f u."""

    f: float | Callable[[np.ndarray], np.ndarray]
    energy: float


def squared_error(u: hf.Function, problem: Truth) -> float:
    """‖u − u_h‖² = E − 2 ∫ f u_h + a(u_h, u_h). The last is `u.energy`, whose load may have come from a fixed rule."""
    space = Space(u.mesh, u.degree)
    f = project(space, problem.f, 1e-12 if u.mesh.dim == 1 else 1e-8)
    return problem.energy - 2 * space.from_means(f.unit * f.means, slice(None)) @ u.coefficients + u.energy


def error_of(u: hf.Function, problem: Truth) -> float:
    """The relative error in the energy norm."""
    return math.sqrt(squared_error(u, problem) / problem.energy)


def weighted_integral(s: float) -> float:
    """That of (1 − x²)^s over the interval."""
    return math.sqrt(math.pi) * math.gamma(s + 1) / math.gamma(s + 3 / 2)


def green_at_centre(s: float) -> float:
    """Green's function of the interval at (0, 0), for s > ½, by the formula of Riesz."""
    return 1 / (4**s * math.gamma(s) ** 2 * (s - 1 / 2))


def orders(domain: str) -> list[float]:
    """Those for which the energy is known."""
    return [s for name, s in VALUES if name == domain]


def unstructured(domain: str, h: float, seed: int = 0) -> hf.Mesh:
    """Gmsh's mesh of a built-in domain, turned about its centre."""
    if domain == "interval":
        points = hf.meshes.interval(h).points.ravel().copy()
        points[1:-1] += 0.3 * np.diff(points).min() * np.random.default_rng(seed).uniform(-1, 1, len(points) - 2)
        return hf.Mesh(points, np.arange(len(points) - 1)[:, None] + [0, 1])
    if domain == "cube":
        with tempfile.TemporaryDirectory() as folder:
            script = Path(folder) / "cube.geo"
            sizes = f"Mesh.MeshSizeMin = {h}; Mesh.MeshSizeMax = {h};"
            script.write_text(f'SetFactory("OpenCASCADE"); Box(1) = {{-1, -1, -1, 2, 2, 2}}; {sizes}\n')
            mesh = hf.read_mesh(script)
        return hf.Mesh(Rotation.random(random_state=seed).apply(mesh.points.copy()), mesh.cells)
    mesh = hf.meshes.polygon(OUTLINES[domain], h=h)
    turn = Rotation.from_euler("z", 0.5 + seed).as_matrix()[:2, :2]
    return hf.Mesh(mesh.points @ turn.T, mesh.cells)


def ball_solution(dim: int, s: float) -> tuple[Callable[[np.ndarray], np.ndarray], float]:
    """The solution on the unit ball for f = 1, and its energy."""
    factor = math.gamma(dim / 2) / (4**s * math.gamma(dim / 2 + s) * math.gamma(1 + s))
    energy = factor * math.pi ** (dim / 2) * math.gamma(1 + s) / math.gamma(1 + s + dim / 2)
    return lambda x: factor * (1 - (x**2).sum(axis=1)) ** s, energy


def constant(domain: str, s: float) -> Truth:
    """f = 1."""
    if domain in ("interval", "disc"):
        return Truth(1.0, ball_solution(1 if domain == "interval" else 2, s)[1])
    return Truth(1.0, VALUES[domain, s]["energy"])


def gaussian(dim: int, s: float, width: float) -> Truth:
    """u = exp(−|x|² / width²), which must be negligible on the boundary."""
    factor = math.gamma(dim / 2 + s) / math.gamma(dim / 2)

    def f(x: np.ndarray) -> np.ndarray:
        return factor * (2 / width) ** (2 * s) * hyp1f1(dim / 2 + s, dim / 2, -(x**2).sum(axis=1) / width**2)

    return Truth(f, factor * (math.pi * width**2 / 2) ** (dim / 2) * (2 / width**2) ** s)


def weighted_polynomial(s: float, v: Callable[[np.ndarray], np.ndarray]) -> Truth:
    """u = (1 − x²)^s v(x) on the interval. (−Δ)^s takes each weighted Gegenbauer polynomial to a multiple of it."""
    x, weights = roots_gegenbauer(40, s + 1 / 2)
    n = np.arange(20)
    basis = eval_gegenbauer(n[:, None], s + 1 / 2, x)
    norms = basis**2 @ weights
    coefficients = basis @ (weights * v(x)) / norms
    images = coefficients * np.exp(gammaln(2 * s + n + 1) - gammaln(n + 1))
    return Truth(lambda y: images @ eval_gegenbauer(n[:, None], s + 1 / 2, y[:, 0]), (coefficients * images) @ norms)


def step(s: float, place: float) -> Truth:
    """f = 1 to the right of a place on the interval, and 0 to its left. The energy is a series in those polynomials."""
    order = s + 1 / 2
    n = np.arange(1, 2**13 + 1)
    # These are the integrals of the weighted polynomials from the place to 1, and their squared norms.
    means = 2 * order / (n * (n + 2 * order)) * (1 - place**2) ** (s + 1) * eval_gegenbauer(n - 1, order + 1, place)
    multiples = np.exp(gammaln(2 * s + n + 1) - gammaln(n + 1))
    norms = math.pi * 4**-s * multiples / (n + order) / math.gamma(order) ** 2
    whole = weighted_integral(s)
    first = (whole * betainc(s + 1, s + 1, (1 - place) / 2)) ** 2 / whole / math.gamma(2 * s + 1)
    # The terms oscillate around c (n + order)^(−2 − 2s). They fade into that mean, whose tail is known.
    c = (1 - place**2) ** order / math.pi
    fade = np.sin(np.pi * np.maximum(n / n[-1] - 1 / 2, 0)) ** 2
    terms = (1 - fade) * means**2 / norms / multiples + fade * c * (n + order) ** (-2 - 2 * s)
    tail = c * (n[-1] + order + 1 / 2) ** (-1 - 2 * s) / (1 + 2 * s)
    return Truth(lambda x: 1.0 * (x[:, 0] > place), first + terms.sum() + tail)
