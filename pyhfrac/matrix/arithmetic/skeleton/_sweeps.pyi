import numpy as np

from ._pattern import Pattern
from .plan import Schedule

class Sweeps:
    def __init__(
        self,
        schedule: Schedule,
        neighbours: Pattern,
        sizes: np.ndarray,
        kept: np.ndarray,
        first: np.ndarray,
        places: np.ndarray,
        widths: np.ndarray,
        heights: np.ndarray,
        data: np.ndarray,
    ) -> None: ...
    def apply(self, offsets: np.ndarray, X: np.ndarray, threads: int, *, inverse: bool, transposed: bool) -> None: ...
