"""What a mesh keeps of where it came from: its true boundary, and what gives results in the terms of its file."""

from dataclasses import dataclass, field

import numpy as np

from . import selection
from .curves.boundary import Boundary
from .frame import Frame
from .refine.refinement import Refinement


@dataclass(frozen=True)
class Provenance:
    """The defaults are those of a mesh that came from no file."""

    frame: Frame | None = None  # where a flat mesh lies in the file's space
    twins: np.ndarray | None = None  # for each point, the vertex that it was merged into, or itself
    groups: selection.Groups = field(default_factory=dict)
    boundary: Boundary | None = None  # the true one, where that is curved

    def file_points(self, points: np.ndarray) -> np.ndarray:
        """The mesh's `points`, in the coordinates of its file."""
        return points if self.frame is None else self.frame.points

    def with_twins(self, values: np.ndarray) -> np.ndarray:
        """Values at the mesh points, where each merged vertex has the value of the one that it was merged into."""
        return values if self.twins is None else values[self.twins]

    def after(self, refinement: Refinement) -> "Provenance":
        """The provenance of the refined mesh."""
        frame = self.frame
        if frame is not None:
            frame = frame._replace(points=refinement.with_new_points(frame.points))
        twins = self.twins
        if twins is not None:
            twins = np.append(twins, len(twins) + np.arange(len(refinement.edges)))
        return Provenance(frame, twins, selection.inherited(self.groups, refinement.parents), self.boundary)

    def among(self, kept: np.ndarray) -> "Provenance":
        """The provenance of the mesh that has only some of the points, in their order. No twin may be left out."""
        frame = None if self.frame is None else self.frame._replace(points=self.frame.points[kept])
        twins = None if self.twins is None else np.searchsorted(kept, self.twins[kept])
        return Provenance(frame, twins, self.groups, self.boundary)

    def moved(self, moves: np.ndarray, boundary: Boundary) -> "Provenance":
        """The provenance of the mesh whose points have moved."""
        frame = self.frame
        if frame is not None:
            frame = frame._replace(points=frame.points + moves @ frame.axes)
        return Provenance(frame, self.twins, self.groups, boundary)
