"""A flat mesh whose file has more coordinates than the mesh has dimensions."""

from typing import NamedTuple

import numpy as np

# Short decimals leave a plane rough by 1e-5, and a bend of 1e-4 changes lengths by only 1e-8.
FLAT = 1e-4  # of the diameter


class Frame(NamedTuple):
    """Where a mesh lies in its file's space."""

    origin: np.ndarray
    axes: np.ndarray
    points: np.ndarray  # the file's own, which may lie off the plane by their rounding

    def place(self, points: np.ndarray) -> np.ndarray:
        """The file's coordinates of some points in the mesh's own."""
        return self.origin + points @ self.axes


def fit(points: np.ndarray, used: np.ndarray, dim: int, rounding: np.ndarray) -> tuple[np.ndarray, Frame, float]:
    """Coordinates within the best line or plane through `points[used]`, its frame, and how far they leave it.

    That distance is relative to their diameter, and is 0 if the `rounding` of each axis explains it.
    """
    cloud = points[used]
    extent = np.ptp(cloud, axis=0)
    diameter = np.hypot.reduce(extent)
    kept = np.sort(np.argsort(-extent, kind="stable")[:dim])
    # In a plane along the axes, the file's own x and y serve. A thin strip must not be foreshortened.
    if np.delete(extent / 2 - rounding, kept).max() <= FLAT * min(diameter, 10 * extent[kept].min()):
        origin = np.where(np.isin(np.arange(len(extent)), kept), 0, np.median(cloud, axis=0))
        return points[:, kept], Frame(origin, np.eye(len(extent))[kept], points), 0.0
    origin = cloud.mean(axis=0)
    axes = np.linalg.svd(cloud - origin, full_matrices=False)[2][:dim]
    # The signs must not depend on what LAPACK chose.
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1), None])
    frame = Frame(origin, axes, points)
    flat = (points - origin) @ axes.T
    across = np.eye(len(extent)) - axes.T @ axes
    distances = np.abs((cloud - origin) @ across).max(axis=0)
    curved = (distances > FLAT * diameter + rounding @ np.abs(across)).any()
    return flat, frame, float(distances.max() / diameter) if curved else 0.0
