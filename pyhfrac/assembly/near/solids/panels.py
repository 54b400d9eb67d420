"""The rules of `simd/solids/panels.h` on [0, 1], and the number of points that each accuracy takes.

For a singularity at the distance δ from 0, Gauss's rule is taken in v, where t = δ sinh v (Johnston and Elliott, 2005).
The numbers of points are measured here, on polynomials times a power of the distance from such a singularity.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..._layout import PANEL_BITS, PANEL_ELLIPSES, PANEL_GRADES, PANEL_POINTS

_EXACT_POINTS = 128
_WEAKEST_POWER = 0.25  # A line's integral has a logarithm in the place of the power s = 0.
_BEYOND = 1.6  # as in the header
_ROUNDING = 2.0**-46  # of the measured errors
_ORDERS_KEPT = 16


class Panels(NamedTuple):
    """A count above `PANEL_POINTS` says that no rule will do."""

    nodes: np.ndarray  # by grade and size, the points and then the weights. The grade 0 is Gauss's own rule.
    plain: np.ndarray  # the points of that rule, by the bits and the ellipse
    graded: np.ndarray  # those of the others, by the bits and the grade


@lru_cache(_ORDERS_KEPT)
def panels(s: float, degree: int) -> Panels:
    """For polynomials of a degree. The kernel has the power −1 − 2s, and its integral along a line −2s."""
    nodes, exact = _rules()
    plain = []
    for excess in 2.0 ** ((np.arange(PANEL_ELLIPSES) - PANEL_ELLIPSES / 2) / 2):
        minor = np.sqrt(excess * (2 + excess))
        on_ellipse = 0.5 + (1 + excess) * np.array([-0.5, -0.35, 0]) + 1j * minor * np.array([0, 0.36, 0.5])
        plain.append(_points_needed(nodes[0], exact[0], on_ellipse, -1 - 2 * s, degree))
    graded = []
    for rules, best, delta in zip(nodes[1:], exact[1:], _distances(), strict=True):
        beside = np.array([1j * delta, (0.5 + 0.87j) * delta, 1j * np.sqrt(delta), _BEYOND])
        graded.append(_points_needed(rules, best, beside, -2 * max(s, _WEAKEST_POWER), degree))
    return Panels(nodes, np.column_stack(plain), np.column_stack(graded))


def _distances() -> np.ndarray:
    """δ, for each grade from 1 on."""
    return 2.0 ** (-np.arange(PANEL_GRADES) / 2)


@cache
def _rules() -> tuple[np.ndarray, np.ndarray]:
    """The table of rules, and for each grade one with far more points."""
    nodes = np.zeros((PANEL_GRADES + 1, PANEL_POINTS, 2, PANEL_POINTS))
    for n in range(1, PANEL_POINTS + 1):
        nodes[:, n - 1, :, :n] = _mapped(n)
    return nodes, _mapped(_EXACT_POINTS)


def _mapped(n: int) -> np.ndarray:
    """The points and the weights of n points, by grade."""
    x, weights = leggauss(n)
    x = (x + 1) / 2
    delta = _distances()[:, None]
    length = np.arcsinh(1 / delta)
    graded = np.stack([delta * np.sinh(length * x), delta * np.cosh(length * x) * length * weights / 2], axis=1)
    return np.concatenate([[[x, weights / 2]], graded])


def _points_needed(
    rules: np.ndarray, exact: np.ndarray, singularities: np.ndarray, power: float, degree: int
) -> np.ndarray:
    """For each number of bits, the fewest points from which on all of some rules have that relative accuracy."""

    def integrals(rule: np.ndarray) -> np.ndarray:
        t = rule[..., 0, :, None]
        polynomials = np.concatenate([t**0, t**degree, (1 - t) ** degree, 4 * t * (1 - t) ** (degree - 1)], axis=-1)
        return (rule[..., 1, :, None] * np.abs(t - singularities) ** power).swapaxes(-1, -2) @ polynomials

    right = integrals(exact)
    errors = (np.abs(integrals(rules) - right) / right[:, :1]).max(axis=(1, 2))
    from_on = np.maximum.accumulate(errors[::-1])[::-1]
    allowed = np.maximum(2.0 ** -np.arange(PANEL_BITS), _ROUNDING)
    return (1 + np.count_nonzero(from_on > allowed[:, None], axis=1)).astype(np.uint8)
