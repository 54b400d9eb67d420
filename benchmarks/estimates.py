"""Compares the estimates of `estimate=True` with true errors, or with --fit finds the estimator's constants anew."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np
from common import table, truth
from scipy.optimize import least_squares
from scipy.special import eval_gegenbauer
from threadpoolctl import threadpool_limits

import pyhfrac as hf
from pyhfrac.problems.adaptive import calibration, estimator
from pyhfrac.problems.adaptive.design import Design
from pyhfrac.space.projection import project
from pyhfrac.space.space import Space

DIMS = {"interval": 1, "square": 2, "lshape": 2, "cube": 3}
TOLS = {1: 1e-12, 2: 3e-6, 3: 5e-3}
SMALLEST_ERRORS = {1: 1e-5, 2: 4e-4, 3: 0}  # Below these, the errors of the algebra and of the known energies show.
CENTRE = 1.12  # the ratio to the true error that the fit aims at


class Case(NamedTuple):
    domain: str
    kind: str  # of mesh: "built-in", "unstructured", or "designed" for the first mesh that `accuracy` would take
    h: float
    grading: float  # or the accuracy of a designed mesh
    load: str
    s: float
    degree: int


class Result(NamedTuple):
    case: Case
    u: hf.Solution
    square: float  # ‖u − u_h‖²


def interval_cases(degree: int) -> Iterator[tuple]:
    yield from product(["built-in"], [1, 0.5, 0.2, 0.05], [1, 2, 4, 6, 8], ["one"])
    yield from product(
        ["built-in", "unstructured"], [0.1, 0.03], [1, 2 * degree + 1], ["wave", "smooth", "bump", "step"]
    )
    yield from product(["designed"], [0.7], [3e-2, 1e-3, 1e-4][: degree + 1], ["one"])


def plane_cases(degree: int, domain: str) -> Iterator[tuple]:
    finest = {1: 0.1, 2: 0.25, 3: 0.35}[degree]
    yield from product(["built-in", "unstructured"], [0.5, finest], [1, 2, 2 * degree + 1], ["one"])
    accuracies = {1: [5e-2, 1.5e-2], 2: [1e-2, 3e-3], 3: [5e-3, 1e-3]}[degree]
    yield from product(["designed"], [0.8, 0.35], accuracies, ["one"])
    yield from product(["designed on a grid"], [1], accuracies, ["one"])
    if domain == "square":
        yield from product(["built-in", "unstructured"], [0.07 * degree, 0.035 * degree], [1], ["gaussian"])


def space_cases() -> Iterator[tuple]:
    yield from product(["built-in"], [0.5, 0.25], [1, 2.5], ["one"])
    yield from [("unstructured", 0.5, 1, "one"), ("unstructured", 0.25, 1, "one"), ("unstructured", 0.8, 2, "one")]
    yield from [("designed", 0.5, 0.15, "one"), ("designed", 0.6, 0.09, "one"), ("designed on a grid", 1, 0.08, "one")]
    yield ("unstructured", 0.14, 1, "gaussian")


def cases() -> Iterator[Case]:
    for degree in 1, 2, 3:
        for each, s in product(interval_cases(degree), [0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98]):
            yield Case("interval", *each, s, degree)
        for domain in "square", "lshape":
            for each, s in product(plane_cases(degree, domain), truth.orders(domain)):
                yield Case(domain, *each, s, degree)
    for each, s in product(space_cases(), truth.orders("cube")):
        yield Case("cube", *each, s, 1)


def mesh_of(case: Case) -> hf.Mesh:
    if case.kind == "built-in":
        return getattr(hf.meshes, case.domain)(case.h, case.grading)
    is_grid = case.kind == "designed on a grid"
    mesh = getattr(hf.meshes, case.domain)(case.h) if is_grid else truth.unstructured(case.domain, case.h)
    if case.kind == "unstructured":
        return mesh.graded(case.grading)
    inside = np.ones(len(mesh.cells), bool)
    return Design(mesh, inside, case.s, case.degree, case.grading**2, only_in_collar=False).mesh()[0]


@cache
def truth_of(case: Case) -> truth.Truth:
    s = case.s
    loads = {
        "one": lambda: truth.constant(case.domain, s),
        "gaussian": lambda: truth.gaussian(DIMS[case.domain], s, 0.25 if case.domain == "square" else 0.35),
        "wave": lambda: truth.weighted_polynomial(s, lambda x: eval_gegenbauer(4, s + 1 / 2, x)),
        "smooth": lambda: truth.weighted_polynomial(s, lambda x: 1 - x**2),
        "bump": lambda: truth.weighted_polynomial(s, lambda x: (1 - x**2) ** 2 * (2 + x)),
        "step": lambda: truth.step(s, 0.2),
    }
    return loads[case.load]()


def measure(case: Case) -> Result | None:
    """The result, unless the mesh cannot be built or the true error is too small to tell."""
    f, energy = truth_of(case)
    dim = DIMS[case.domain]
    try:
        mesh = mesh_of(case)
    except ValueError:
        return None
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        u = hf.solve(mesh, case.s, f, TOLS[dim], degree=case.degree, estimate=True)
    square = truth.squared_error(u, truth_of(case))
    return Result(case, u, square) if square > SMALLEST_ERRORS[dim] ** 2 * energy else None


def ratios(results: list[Result]) -> str:
    """The least and the largest ratio of the estimate to the true error."""
    groups: dict[tuple[int, int, bool], list[float]] = {}
    for case, u, square in results:
        if not 0.1 <= case.s <= 0.9:
            continue
        ratio = u.error / (square / truth_of(case).energy) ** 0.5
        groups.setdefault((DIMS[case.domain], case.degree, case.load == "one"), []).append(ratio)
    rows = []
    for dim, degree in sorted({key[:2] for key in groups}):
        found = [groups.get((dim, degree, is_constant)) for is_constant in (True, False)]
        rows.append([dim, degree, *(f"{min(q):.2f} to {max(q):.2f} ({len(q)})" if q else "" for q in found)])
    return table(["dimension", "degree", "f = 1", "other f"], rows)


def parts_of(result: Result) -> tuple[np.ndarray, float]:
    """Over the true squared error: the terms without their constants, and the rest of the estimate, which has none."""
    case, u, square = result
    space = Space(u.mesh, case.degree)
    f = project(space, truth_of(case).f, 1e-6).over(1.0)
    terms = estimator.Estimator(space, None, case.s, reaction=0).terms(u.nodal, f)
    sums = np.array([term.sizes @ term.heights ** (-2 * case.s) for term in terms])
    whole = u.energy * u.error**2 / (1 - u.error**2)
    kappas = calibration.constants(calibration.table_of(space.dim, case.degree), case.s)
    return sums / square, max(whole - sums @ kappas, 0) / square


def fitted(
    results: list[Result], table_from: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, trust: float
) -> np.ndarray:
    """The logarithms of the constants, by least squares of the logarithms of the ratios. Large ones weigh more."""
    terms, known = map(np.array, zip(*map(parts_of, results), strict=True))
    orders, places = np.unique([result.case.s for result in results], return_inverse=True)

    def misfits(logarithms: np.ndarray, emphasis: float) -> np.ndarray:
        rows = table_from(logarithms)
        kappas = np.array([calibration.constants(np.exp(rows), s) for s in orders])[places]
        errors = np.log((known + (kappas * terms).sum(axis=1)) / CENTRE**2) / 2
        # The further misfits keep a constant that the cases hardly tell from running off.
        smoothness = [0.3 * np.diff(rows, 2).ravel(), 0.1 * (rows[:, 2] - rows[:, 0] - 3), trust * (logarithms - guess)]
        return np.concatenate([errors * (1 + emphasis * errors**2), *smoothness])

    # Plain least squares come first, since the emphasis on large misfits makes local minima.
    plain = least_squares(misfits, guess, bounds=(-30, 10), args=(0,)).x
    return least_squares(misfits, plain, bounds=(-30, 10), args=(15,)).x


def tables(results: list[Result]) -> str:
    """`CONSTANTS` from the cases in 1D and 2D, and then `FACTORS_3D`, as source code."""
    count = len(calibration.TERMS)
    lines = ["CONSTANTS = {"]
    found = {}
    for degree in 1, 2, 3:
        flat = [result for result in results if result.case.degree == degree and result.case.domain != "cube"]
        guess = np.repeat([1.0 if "load" in name else np.log(0.1 ** (degree + 1)) for name in calibration.TERMS], 3)
        found[degree] = fitted(flat, lambda logarithms: logarithms.reshape(-1, 3), guess, trust=0.04).reshape(-1, 3)
        rows = [f"        {listed(row)},  # {name}" for name, row in zip(calibration.TERMS, found[degree], strict=True)]
        lines += [f"    {degree}: [", *rows, "    ],"]
    solid = [result for result in results if result.case.domain == "cube"]
    factors = (
        fitted(solid, lambda logarithms: found[1] + logarithms[:, None], np.zeros(count), trust=0.2) if solid else [0]
    )
    return "\n".join([*lines, "}", f"FACTORS_3D = {listed(factors)}"])


def listed(logarithms: np.ndarray) -> str:
    return "[" + ", ".join(f"{value:.2g}" for value in np.exp(logarithms)) + "]"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", action="store_true", help="print the tables of constants instead")
    parser.add_argument("--small", action="store_true", help="only a few cases on the interval")
    arguments = parser.parse_args()
    if arguments.small:
        results = list(filter(None, map(measure, [case for case in cases() if case.domain == "interval"][::40])))
    else:
        with get_context("spawn").Pool() as pool:
            results = list(filter(None, pool.map(measure, cases(), chunksize=1)))
    print(tables(results) if arguments.fit else ratios(results))


if __name__ == "__main__":
    main()
