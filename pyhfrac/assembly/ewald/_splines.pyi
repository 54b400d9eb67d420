import numpy as np

from .boxes import Tiles
from .rules import Rules

ORDER: int

class Splines:
    def __init__(
        self,
        shape: list[int],
        polynomials: np.ndarray,
        points: np.ndarray,
        vertices: np.ndarray,
        rules: Rules,
        rule_of: np.ndarray,
        tiles: Tiles,
    ) -> None: ...
    def spread(self, charges: np.ndarray, threads: int) -> np.ndarray: ...
    def gather(self, potential: np.ndarray, threads: int) -> np.ndarray: ...
