"""The integral fractional Laplacian on bounded domains, by finite elements and H-matrices."""

from . import _location

# This comes before the first import that needs an extension.
__path__ = [_location.compiled_folder()]

from . import comparison, kernels, meshes, studies
from .matrix.archive.objects import load, save
from .matrix.arithmetic.errors import inverse_error
from .matrix.arithmetic.factorization import cholesky, lu
from .matrix.arithmetic.inversion import inverse
from .matrix.h.matrix import HMatrix
from .matrix.h2.matrix import H2Matrix
from .matrix.norms import Estimate, norm2
from .matrix.trees.partition import Partition
from .mesh.io.files import read_mesh
from .mesh.mesh import Mesh
from .operator import FractionalLaplacian, NonlocalOperator
from .problems.evolution import evolve
from .problems.solution import Solution
from .problems.spectrum import eigenpairs
from .problems.stationary import solve
from .space.function import Function, interpolate
from .space.pointwise.dirac import dirac
from .space.reading import read_function

__version__ = "0.2.0"

__all__ = [
    "Estimate",
    "FractionalLaplacian",
    "Function",
    "H2Matrix",
    "HMatrix",
    "Mesh",
    "NonlocalOperator",
    "Partition",
    "Solution",
    "cholesky",
    "comparison",
    "dirac",
    "eigenpairs",
    "evolve",
    "interpolate",
    "inverse",
    "inverse_error",
    "kernels",
    "load",
    "lu",
    "meshes",
    "norm2",
    "read_function",
    "read_mesh",
    "save",
    "solve",
    "studies",
]
