import numpy as np

from ._front import Front
from ._pattern import Neighbours

class Steps:
    used_doubles: int
    used_singles: int
    offsets: memoryview
    pivots: memoryview
    def __init__(
        self,
        front: Front,
        neighbours: Neighbours,
        thresholds: np.ndarray,
        negligible: np.ndarray,
        smallest_pivots: np.ndarray,
        max_rank: int,
    ) -> None: ...
    def take(
        self,
        steps: np.ndarray,
        runs: np.ndarray,
        level_end: int,
        doubles: np.ndarray,
        singles: np.ndarray,
        threads: int,
    ) -> None: ...
