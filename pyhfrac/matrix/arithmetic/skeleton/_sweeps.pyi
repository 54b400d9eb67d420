import numpy as np

from .factors import StoredSteps

class Sweeps:
    def __init__(
        self,
        stored: StoredSteps,
        sizes: np.ndarray,
        first: np.ndarray,
        places: np.ndarray,
        widths: np.ndarray,
        heights: np.ndarray,
    ) -> None: ...
    def apply(self, offsets: np.ndarray, X: np.ndarray, threads: int, *, inverse: bool, transposed: bool) -> None: ...
