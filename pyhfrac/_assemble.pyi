from collections.abc import Iterable

import numpy as np

from .assembly.far.expansion import Expansion
from .assembly.near.jumps import Jumps
from .assembly.near.table import CloseEntries
from .matrix._source import Source

TILE_ROWS: int

class Assembler(Source):
    rounding: float
    def __init__(self, far: Expansion, table: CloseEntries, jumps: Jumps | None) -> None: ...
    def cancel(self) -> None: ...
    def fill(
        self,
        rows: np.ndarray,
        cols: np.ndarray,
        out: np.ndarray,
        batches: Iterable[tuple[int, int]],
        threads: int,
        *,
        square: bool,
    ) -> None: ...
