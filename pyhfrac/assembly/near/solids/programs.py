"""Programs that take the integrals of the monomials τᵃ wᵇ uᶜ over a prism to its moments; see `simd/solids/prisms.h`.

Each of the three variables t splits some knots into two sets. If those have l and r knots, whose exponents sum to i
and j, it gives the moment a factor (1 − t)^(i+l−1) t^(j+r−1). A program multiplies those out by subtractions.
"""

from functools import cache, partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.special import factorial

from ..._layout import LINE_POWERS, MOST_MOMENTS, MOST_STEPS, POWERS
from .recurrences import exponents, packed, places

_SLOTS = 4  # the knots that are left once τ is fixed

Factors = tuple[tuple[int, int], ...]  # the powers of 1 − t and of t, for τ, w and u


class Programs(NamedTuple):
    """All but `places` have a row for each kind of `Merging`. Its moments have the knots in the order of that."""

    steps: np.ndarray  # the two places whose difference is the next value, `packed`. The monomials come first.
    results: np.ndarray  # the place that each moment is a multiple of
    places: np.ndarray  # of each moment in the given order of the knots, by the permutation
    scales: np.ndarray  # 1 / α!
    counts: np.ndarray  # of the steps


@cache
def programs(degree: int) -> Programs:
    kinds = [(moving, is_point) for moving in range(_SLOTS) for is_point in (False, True)]
    steps = np.zeros((len(kinds), MOST_STEPS, 2), np.uint16)
    results = np.zeros((len(kinds), MOST_MOMENTS), np.uint16)
    scales = np.zeros((len(kinds), MOST_MOMENTS))
    counts = np.zeros(len(kinds), np.int64)
    for kind, (moving, is_point) in enumerate(kinds):
        alpha = exponents(_SLOTS + bool(moving), degree)
        wanted = [_factors(row, moving, is_point=is_point) for row in alpha.tolist()]
        needed = _needed(wanted)
        place = partial(_place, {factors: k for k, factors in enumerate(needed)})
        counts[kind] = len(needed)
        steps[kind, : len(needed)] = [list(map(place, _terms(each))) for each in needed]
        results[kind, : len(alpha)] = list(map(place, wanted))
        scales[kind, : len(alpha)] = 1 / factorial(alpha).prod(axis=1)

    rows = []
    for knots in _SLOTS + 1, _SLOTS:
        inverses = np.argsort(list(permutations(range(knots))), axis=1)
        moved = places(exponents(knots, degree)[:, inverses]).T
        rows.append(np.pad(moved, [(0, 0), (0, MOST_MOMENTS - moved.shape[1])]))
    return Programs(
        packed(steps)[..., 0].copy(), results, np.ascontiguousarray(np.vstack(rows), np.uint16), scales, counts
    )


def _factors(alpha: list[int], moving: int, *, is_point: bool) -> Factors:
    """The slot `moving` has two knots, unless that is 0. The weights of the rule in w hold its Jacobian already."""
    in_tau = (alpha[moving], alpha[moving + 1]) if moving else (0, 0)
    slots = [*alpha[:moving], sum(in_tau) + 1, *alpha[moving + 2 :]] if moving else alpha
    in_u = (slots[2], slots[3] if is_point else slots[0] + slots[1] + 1)
    in_w = (slots[0], slots[1] - (moving == 1))
    return in_tau, in_w, in_u


def _terms(factors: Factors) -> list[Factors]:
    """The two integrals whose difference has one more factor 1 − t. A monomial has none."""
    for k, (rest, own) in enumerate(factors):
        if rest:
            return [(*factors[:k], (rest - 1, own + more), *factors[k + 1 :]) for more in (0, 1)]
    return []


def _needed(wanted: list[Factors]) -> list[Factors]:
    """All the differences on the way to some. Those of one depth stand together, so that no step waits for the last."""
    found: set[Factors] = set()
    new = set(wanted)
    while new:
        found |= new
        new = {term for factors in new for term in _terms(factors)} - found
    return sorted(filter(_terms, found), key=lambda factors: (sum(rest for rest, _ in factors), factors))


def _place(steps: dict[Factors, int], factors: Factors) -> int:
    """`steps` has the step that gives each difference."""
    if factors in steps:
        return POWERS * LINE_POWERS * POWERS + steps[factors]
    (_, a), (_, b), (_, c) = factors
    return (a * LINE_POWERS + c) * POWERS + b
