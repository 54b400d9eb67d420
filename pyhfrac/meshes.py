"""Built-in domains in [−1, 1]^d, and polygons, with edge length about `h`. `grading` refines toward the boundary."""

from .mesh.domains import ball, cube, disc, interval, lshape, square
from .mesh.outline import polygon

__all__ = ["ball", "cube", "disc", "interval", "lshape", "polygon", "square"]
