"""The indices for the equations of `simd/solids/recurrences.h`, Σₖ cₖ U(α − eₖ) = κ (|α| + knots − 2 + p) U(α).

The terms of the equations of one degree n lie in one workspace. It has the moments of the degree n − 1, and then for
each knot those of the degree n of the pair without that knot.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from ....space.element import monomials
from ..._layout import POWERS

_KNOTS = 8  # of two tetrahedra
_PRISM_KNOTS = 5


class Recurrences(NamedTuple):
    """The first two have a row for each α and a column for each knot, for each number of knots and each degree."""

    sources: np.ndarray  # the place of U(α − eₖ) in the workspace
    exponents: np.ndarray  # αₖ
    sweeps: np.ndarray  # the `packed` sources of the last six knots, from each pivot on, in the order of their solution
    starts: np.ndarray  # by the number of knots and the degree: where the rows start, and how many there are
    sweep_starts: np.ndarray  # by the number of knots


def places(alpha: np.ndarray) -> np.ndarray:
    """The place of each multi-index among those of its degree. They are sorted by their sums from each index on."""
    later = np.cumsum(alpha[..., :0:-1], axis=-1)
    counts = np.arange(1, alpha.shape[-1])
    return np.rint(comb(later + counts - 1, counts).sum(axis=-1)).astype(np.int64)


def exponents(knots: int, degree: int) -> np.ndarray:
    """The multi-indices α of a degree, in the order of their `places`."""
    factors = np.array(monomials(knots - 1, degree), np.int64)
    alpha = (factors[:, :, None] == np.arange(knots)).sum(axis=1)
    return alpha[places(alpha).argsort()]


def degree_of(knots: int, q: int) -> int:
    """The degree of the moments of so many knots. Each step from two tetrahedra to a prism adds one."""
    return 2 * q + _KNOTS - max(knots, _PRISM_KNOTS)


def packed(indices: np.ndarray) -> np.ndarray:
    """Each two indices along the last axis in one word, which saves a load."""
    return indices[..., ::2].astype(np.uint32) | indices[..., 1::2].astype(np.uint32) << 16


@cache
def recurrences(q: int) -> Recurrences:
    starts = np.zeros((_KNOTS + 1, POWERS + 1, 2), np.int64)
    for knots in range(1, _KNOTS + 1):
        starts[knots, :, 1] = [math.comb(degree + knots - 1, degree) for degree in range(POWERS + 1)]
    sweep_starts = np.zeros(_KNOTS + 1, np.int64)
    sources: list[np.ndarray] = []
    powers = []
    sweeps: list[np.ndarray] = []
    for knots in range(_PRISM_KNOTS - 1, _KNOTS + 1):
        for degree in range(degree_of(knots, q) + 1 + (knots > _PRISM_KNOTS)):
            alpha = exponents(knots, degree)
            starts[knots, degree, 0] = sum(map(len, sources))
            sources.append(_sources(alpha).ravel())
            powers.append(alpha.ravel())
        sweep_starts[knots] = sum(map(len, sweeps))
        if knots > _PRISM_KNOTS:
            sweeps += _sweeps(exponents(knots, degree_of(knots, q) + 1))
    return Recurrences(
        sources=np.concatenate(sources).astype(np.uint16),
        exponents=np.concatenate(powers).astype(np.uint16),
        sweeps=np.concatenate(sweeps),
        starts=starts,
        sweep_starts=sweep_starts,
    )


def _sweeps(alpha: np.ndarray) -> list[np.ndarray]:
    """One for each pivot. The equation for a term of the pivot needs those that have one more of it."""
    sources = _sources(alpha)
    sweeps = []
    for pivot in range(_PRISM_KNOTS + 1):
        columns = np.roll(np.arange(-_PRISM_KNOTS - 1, 0), -pivot)
        powers = alpha[:, columns[0]]
        rows = np.argsort(-powers, kind="stable")[: np.count_nonzero(powers)]
        sweeps.append(packed(sources[np.ix_(rows, columns)]).ravel())
    return sweeps


def _sources(alpha: np.ndarray) -> np.ndarray:
    knots = alpha.shape[1]
    lower_count = np.count_nonzero(alpha[:, 0])
    facet_count = len(alpha) - lower_count
    columns = []
    for k, unit in enumerate(np.eye(knots, dtype=np.int64)):
        on_facet = lower_count + k * facet_count + places(np.delete(alpha, k, axis=1))
        columns.append(np.where(alpha[:, k] > 0, places(np.maximum(alpha - unit, 0)), on_facet))
    return np.column_stack(columns)
