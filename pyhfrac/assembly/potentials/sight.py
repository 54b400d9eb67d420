"""How far a kernel sees beyond the boundary of a domain, and what that asks of the cubes of `cubes.py`."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...kernels.profiles import USUAL_SHARPNESS, Radial
from ...mesh.refine import features

_UNSEEN = 1e-30  # of a kernel's mass; it ends where less is left
_CUBE_PER_HORIZON = 0.25  # The horizon then cuts no cube that is close to its centre.
_THINNEST_GAP = 0.25  # of that at the nearest point of the boundary


class Rim(NamedTuple):
    """Points on the boundary of the domain."""

    points: np.ndarray
    gaps: np.ndarray  # ρ vanishes within about this distance from each.
    data: np.ndarray  # g
    facets: np.ndarray  # the corners of each


class Sight:
    """That of a power of the order `s`, which sees all space. Far away, γ falls like that of the `far_order`."""

    is_a_power = True

    def __init__(self, s: float) -> None:
        self.s = s
        self.far_order = s
        self.horizon = math.inf

    def widest(self, usual: np.ndarray) -> np.ndarray:
        """The longest sides of some cubes, given those that a power allows."""
        return usual

    def meets(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Whether each of some balls reaches within sight of the boundary."""
        return np.ones(len(centres), bool)

    def passes(self, gaps: np.ndarray) -> np.ndarray:
        """Whether it reaches through a first layer of about each of these thicknesses."""
        return np.ones(len(gaps), bool)

    def damping(self, distances: np.ndarray) -> np.ndarray | float:
        """A multiple of how much weaker than the power it is from some distances on."""
        return 1.0


class RadialSight(Sight):
    """That of any other kernel. It is looked at on the increasing `radii`, up to the last shell."""

    is_a_power = False

    def __init__(self, term: Radial, boundary: Rim, radii: np.ndarray) -> None:
        super().__init__(term.order)
        tails = term.tail(radii)
        is_unseen = tails <= _UNSEEN * term.tail(min(boundary.gaps.min(), term.reach / 2))
        self.far_order = math.inf if is_unseen.any() else math.log2(tails[-2] / tails[-1]) / 2
        self.horizon = term.reach
        self._term = term
        self._reach = min(term.reach, radii[is_unseen].min(initial=math.inf))
        self._facets = boundary.facets
        self._longest = np.hypot.reduce(np.ptp(boundary.facets, axis=1), axis=1, initial=0).max()
        self._tree = KDTree(boundary.points)

    def widest(self, usual: np.ndarray) -> np.ndarray:
        return np.minimum(usual * self._term.sharpness / USUAL_SHARPNESS, _CUBE_PER_HORIZON * self.horizon)

    def meets(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        limits = self._reach + radii
        distances, _ = self._tree.query(centres)
        result = distances <= limits
        unsure = ~result & (distances <= limits + self._longest)
        if unsure.any():
            result[unsure] = features.nearest(centres[unsure], self._facets, limits[unsure].max())[2] <= limits[unsure]
        return result

    def passes(self, gaps: np.ndarray) -> np.ndarray:
        return _THINNEST_GAP * gaps < self._reach

    def damping(self, distances: np.ndarray) -> np.ndarray:
        distances = np.minimum(distances, self._reach / 2)
        return self._term.tail(distances) * distances ** (2 * self.s)
