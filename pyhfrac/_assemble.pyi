from collections.abc import Iterable

import numpy as np

from .assembly.tables import Expansion, Jumps, Stencils
from .matrix._source import Source

TILE_ROWS: int

class Assembler(Source):
    tol: float
    rounding: float
    def __init__(self, dim: int, s: float, tol: float, far: Expansion, near: Jumps | Stencils) -> None: ...
    def cancel(self) -> None: ...
    def fill(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        square: bool,
        out: np.ndarray,
        batches: Iterable[tuple[int, int]],
        threads: int,
    ) -> None: ...
