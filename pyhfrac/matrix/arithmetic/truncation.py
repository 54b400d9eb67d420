"""How much a factorization or an inversion may drop, from a matrix scaled to near entries of at most about 1."""

from typing import NamedTuple

ROUNDING = 1e-14


class Truncation(NamedTuple):
    """Far blocks are truncated so that their errors add up to at most `bound`, and to at most `rank`."""

    bound: float
    rank: int | None = None
    shift: float = 0.0  # of the diagonal, which only a skeletonization takes
