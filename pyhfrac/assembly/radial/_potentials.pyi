import numpy as np

from .integrals import PieceTable
from .simplices import RadialMeans

class RadialPotentials:
    def __init__(self, kernel: PieceTable) -> None: ...
    def take_simplices(self, tables: RadialMeans, densities: np.ndarray) -> None: ...
    def take_charges(self, points: np.ndarray, charges: np.ndarray) -> None: ...
    def add(
        self,
        kind: int,
        corners: np.ndarray,
        densities: np.ndarray,
        runs: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
    ) -> None: ...
