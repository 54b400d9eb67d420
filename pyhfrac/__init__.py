"""The integral fractional Laplacian on bounded domains, by finite elements and H-matrices."""

from . import meshes
from .laplacian import FractionalLaplacian
from .matrix.hmatrix import HMatrix
from .matrix.norms import Estimate, norm2
from .matrix.partition import Partition
from .mesh.files import read_mesh
from .mesh.mesh import Mesh

__version__ = "0.1.0"
