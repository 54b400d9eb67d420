"""Built-in domains in [−1, 1]^d, with edge length about `h`."""

from .mesh.domains import disc, interval, lshape, square

__all__ = ["disc", "interval", "lshape", "square"]
