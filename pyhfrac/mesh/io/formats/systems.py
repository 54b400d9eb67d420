"""The systems of coordinates in which engineering formats may give their nodes. Angles are in degrees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from .text import Line


class Coordinates(NamedTuple):
    kind: str  # "R" for (x, y, z), "C" for (r, θ, z), or "S" for (r, θ, φ) with θ from the z axis
    origin: np.ndarray
    axes: np.ndarray  # as rows

    def to_global(self, points: np.ndarray) -> np.ndarray:
        a, b, c = points.T
        with np.errstate(all="ignore"):  # The mesh's own checks report what is not finite.
            if self.kind == "C":
                points = np.column_stack([a * cosdg(b), a * sindg(b), c])
            elif self.kind == "S":
                points = a[:, None] * np.column_stack([sindg(b) * cosdg(c), sindg(b) * sindg(c), cosdg(b)])
            return self.origin + points @ self.axes


GLOBAL = Coordinates("R", np.zeros(3), np.eye(3))


def unit_axes(directions: Sequence[np.ndarray], line: Line) -> np.ndarray:
    lengths = np.hypot.reduce(directions, axis=1, keepdims=True)
    if not (lengths.all() and np.isfinite(lengths).all()):
        raise line.error("the points of this system of coordinates span no plane")
    return np.array(directions) / lengths
