"""Built-in domains in [−1, 1]^d, and polygons, with edge length about `h`. `grading` refines toward the boundary."""

from .mesh.domains.outline import polygon
from .mesh.domains.shapes import ball, cube, disc, interval, lshape, square

__all__ = ["ball", "cube", "disc", "interval", "lshape", "polygon", "square"]
