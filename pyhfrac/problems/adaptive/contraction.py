"""The factor ρ² by which a richer space lowers the squared error in each cell of the given one.

- A singularity looks alike on all scales, and so the error in a cell at it is a fixed part of the energy there. Layers
  contract it by the energy of u′ in the innermost one, over that of u_h in the whole cell.
- For hats, edges that are t times shorter leave t^(2s − 4) of the error of a smooth function.
- The next degree leaves too little of that to count.

All solutions share their ρ, since close eigenfunctions may trade places.
"""

from typing import NamedTuple

import numpy as np

from .data import Data
from .energies import oscillations
from .richer import Richer

SLOWEST = 0.9  # ρ²
_UNRESOLVED = 0.1  # of the energy with which u_h varies on a cell; u′ differs by less where that is resolved


class Contraction(NamedTuple):
    """These are by cell of the given mesh. The two parts of ρ² add up."""

    by_layers: np.ndarray
    by_cuts: np.ndarray
    is_unresolved: np.ndarray  # whether an inner cell is too coarse for any rate to hold


def contraction(given: Data, inside: np.ndarray, richer: Richer, better: Data, shown: np.ndarray) -> Contraction:
    """`given` has the solutions u_h, and `better` has u′. `shown` is ‖u′ − u_h‖², by given cell."""
    own = oscillations(given, better.norms, inside)
    of_children = oscillations(better, better.norms, richer.base.inside)
    innermost = richer.by_given_cell(of_children * richer.is_innermost)
    # The second sum stands in where u_h vanishes, as in a cell whose vertices all lie on the boundary.
    whole = np.maximum(own, innermost + shown)
    by_layers = np.minimum(innermost / np.where(whole > 0, whole, 1), SLOWEST)

    by_cuts = np.zeros(len(inside))
    if richer.space.degree == 1:
        shortening = richer.by_given_cell(np.ones(len(of_children))) ** (1 / richer.space.dim)
        by_cuts = shortening ** (2 * given.kernel.order - 4)
    is_inner = richer.by_given_cell(richer.is_innermost) == 0
    return Contraction(by_layers, by_cuts, is_inner & (shown > _UNRESOLVED * own))
