"""The constants κ(s) of `estimator.py`, one for each of its terms.

`python benchmarks/estimates.py --fit` fits them to exact errors, by least squares of the logarithms. A term that is
zero for a degree, such as a bend for degree 1, keeps the value that the fit starts from.
"""

import numpy as np

TERMS = (
    "kink",
    "bend",
    "uneven kink",
    "uneven bend",
    "concave rim",
    "convex rim",
    "layer",
    "along",
    "rim load",
    "idle load",
)
# κ at s = 0, ½ and 1, by degree and in the order of `TERMS`.
CONSTANTS = {
    1: [
        [0.0011, 0.013, 0.13],  # kink
        [0.0025, 0.01, 0.04],  # bend
        [0.032, 0.11, 0.3],  # uneven kink
        [0.0025, 0.01, 0.04],  # uneven bend
        [0.25, 0.43, 2.1],  # concave rim
        [0.036, 0.094, 0.16],  # convex rim
        [0.00032, 0.0015, 0.0066],  # layer
        [0.00011, 0.00043, 0.0017],  # along
        [4.5, 55, 3.1e02],  # rim load
        [2, 28, 3.6e02],  # idle load
    ],
    2: [
        [0.00043, 0.0036, 0.055],  # kink
        [8.4e-05, 0.001, 0.0087],  # bend
        [0.01, 0.056, 0.34],  # uneven kink
        [0.0037, 0.016, 0.11],  # uneven bend
        [0.011, 0.05, 0.32],  # concave rim
        [0.0031, 0.013, 0.021],  # convex rim
        [0.0033, 0.034, 0.48],  # layer
        [6.8e-06, 2.2e-05, 7.2e-05],  # along
        [7.2e-05, 0.00046, 0.0033],  # rim load
        [0.68, 2.7, 11],  # idle load
    ],
    3: [
        [5.7e-05, 0.0026, 0.047],  # kink
        [3.1e-06, 3.1e-05, 0.00027],  # bend
        [0.0013, 0.011, 0.051],  # uneven kink
        [2.2e-06, 0.00024, 0.066],  # uneven bend
        [0.0011, 0.0096, 0.12],  # concave rim
        [0.00049, 0.0033, 0.03],  # convex rim
        [0.0002, 0.0044, 0.19],  # layer
        [1.5e-05, 5e-05, 7.6e-05],  # along
        [2.7e-07, 0.0004, 0.25],  # rim load
        [0.68, 2.7, 11],  # idle load
    ],
}
# Neighbours among tetrahedra differ more, and so the constants have these further factors in 3D.
FACTORS_3D = [1.1, 1, 0.44, 1, 0.9, 1, 0.99, 0.98, 1, 0.98]
# Solutions are smooth up to the boundary for s = 1, so these terms have a further factor (1 − s)².
_SINGULAR_TERMS = np.isin(TERMS, ("concave rim", "layer"))


def table_of(dim: int, degree: int) -> np.ndarray:
    """κ at s = 0, ½ and 1, with a row for each term."""
    return np.array(CONSTANTS[degree]) * (np.array(FACTORS_3D)[:, None] if dim == 3 else 1)


def constants(table: np.ndarray, s: float) -> np.ndarray:
    """κ(s) for each term. Its logarithm is the parabola through the three values of the table."""
    lagrange = np.array([(2 * s - 1) * (s - 1), 4 * s * (1 - s), s * (2 * s - 1)])
    return (table**lagrange).prod(axis=1) * np.where(_SINGULAR_TERMS, (1 - s) ** 2, 1)
