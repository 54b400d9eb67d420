"""Carries the user's functions from the true domain to a polygon that stands for it.

A balanced polygon reaches a little beyond the true domain, where those functions need not be defined.
"""

from typing import Any

import numpy as np

from .. import callbacks
from .boundary import Boundary

INSIDE = -1
OUTSIDE = 1


def carried(name: str, field: Any, boundary: Boundary | None, where: int = INSIDE) -> Any:
    """field ∘ Φ, if the field is a function of points. It holds `INSIDE` the domain or `OUTSIDE`."""
    if boundary is None or not callable(field):
        return field

    def on_the_polygon(points: np.ndarray) -> Any:
        values = callbacks.evaluate(name, field, boundary.to_true(points, where))
        return values if np.ndim(values) else np.full(len(points), values)

    return on_the_polygon
