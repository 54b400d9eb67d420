import numpy as np

from ..powers import PowerTable

POINTS: int
SEGMENTS: int
CELLS: int
FACES: int
SOLIDS: int

class LayerPotentials:
    def __init__(self, kernel: PowerTable, along_rays: PowerTable, tol: float) -> None: ...
    def add(
        self,
        kind: int,
        corners: np.ndarray,
        densities: np.ndarray,
        runs: np.ndarray,
        targets: np.ndarray,
        out: np.ndarray,
    ) -> None: ...
