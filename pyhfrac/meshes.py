"""Built-in domains in [−1, 1]^d, with edge length about `h`."""

from .mesh.domains import ball, cube, disc, interval, lshape, square

__all__ = ["ball", "cube", "disc", "interval", "lshape", "square"]
