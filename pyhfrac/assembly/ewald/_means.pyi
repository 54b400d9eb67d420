import numpy as np

from ..budget import FacetErrors
from .boxes import Bins
from .rules import Rules
from .splitting import KernelTable

PIECE_BITS: int
HIGHEST_RULE: int

class FacetSearch:
    def __init__(self, records: np.ndarray, bins: Bins) -> None: ...
    def later_partners(self, rows: np.ndarray, room: int) -> tuple[np.ndarray, np.ndarray]: ...

class Means:
    def __init__(
        self,
        points: np.ndarray,
        vertices: np.ndarray,
        bits: np.ndarray,
        served: tuple[float, float],
        kernel: KernelTable,
        rules: Rules,
        model: FacetErrors,
    ) -> None: ...
    def add(self, rows: np.ndarray, start: np.ndarray, cols: np.ndarray, means: np.ndarray) -> bool: ...
