"""The integral fractional Laplacian on bounded domains, by finite elements and H-matrices."""

from . import meshes
from .laplacian import FractionalLaplacian
from .matrix.hmatrix import HMatrix
from .matrix.inversion import inverse, inverse_error
from .matrix.norms import Estimate, norm2
from .matrix.partition import Partition
from .mesh.files import read_mesh
from .mesh.mesh import Mesh
from .solution import Solution
from .solver import solve

__version__ = "0.1.0"

__all__ = [
    "Estimate",
    "FractionalLaplacian",
    "HMatrix",
    "Mesh",
    "Partition",
    "Solution",
    "inverse",
    "inverse_error",
    "meshes",
    "norm2",
    "read_mesh",
    "solve",
]
