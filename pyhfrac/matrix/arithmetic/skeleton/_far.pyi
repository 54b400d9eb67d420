import numpy as np

from ...trees.clusters import Trees
from ._pattern import Neighbours

class Bases:
    def __init__(self, tree: Trees, table: np.ndarray, data: np.ndarray, weights: np.ndarray) -> None: ...
    def measure_level(self, start: int, stop: int, threads: int) -> None: ...
    def forget(self, start: int, stop: int) -> None: ...

class FarField:
    def __init__(
        self,
        rows: Bases,
        cols: Bases,
        pairs: Neighbours,
        parents: np.ndarray,
        stored: np.ndarray,
        table: np.ndarray,
        heights: np.ndarray,
        couplings: np.ndarray,
        power: float,
    ) -> None: ...
    def condense_level(self, start: int, stop: int, threads: int) -> None: ...
