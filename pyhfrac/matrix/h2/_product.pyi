import numpy as np

from ..blocks import Blocks

class Product:
    def __init__(
        self,
        order: np.ndarray,
        levels: np.ndarray,
        near: Blocks,
        sides: list[tuple[np.ndarray, np.ndarray]],
        far: np.ndarray,
        heights: np.ndarray,
        far_data: np.ndarray,
    ) -> None: ...
    def multiply(
        self, near_runs: np.ndarray, far_runs: np.ndarray, transposed: bool, X: np.ndarray, Y: np.ndarray
    ) -> None: ...
