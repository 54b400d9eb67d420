"""Built-in domains in [−1, 1]^d, and polygons, with edge length about `h`. `grading` refines toward the boundary."""

from .mesh.domains.outline import polygon
from .mesh.domains.shapes import annulus, ball, cube, disc, ellipse, interval, lshape, square

__all__ = ["annulus", "ball", "cube", "disc", "ellipse", "interval", "lshape", "polygon", "square"]
