import numpy as np

from ...trees.clusters import Trees
from ._far import FarField
from ._pattern import Neighbours

class Front:
    def __init__(
        self,
        tree: Trees,
        pairs: Neighbours,
        near: Neighbours,
        near_offsets: np.ndarray,
        near_data: np.ndarray,
        far: FarField,
        weights: np.ndarray,
        sizes: np.ndarray,
        shift: float,
        *,
        symmetric: bool,
    ) -> None: ...
    def diagonal_block(self, t: int) -> np.ndarray: ...
