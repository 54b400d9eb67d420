from collections.abc import Callable

import numpy as np

from .._source import Source
from ._sampling import Sampler

class Skeletons:
    def __init__(
        self, source: Source, sampler: Sampler, order: np.ndarray, weights: np.ndarray, threads: int
    ) -> None: ...
    def bases(
        self, batch: np.ndarray, thresholds: np.ndarray, ranks: np.ndarray, room: Callable[[int], np.ndarray]
    ) -> None: ...
    def export(self, t: int) -> tuple[np.ndarray, np.ndarray]: ...
    def adopt(self, t: int, index: np.ndarray, Ct: np.ndarray) -> None: ...
    def couplings(self, table: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None: ...
