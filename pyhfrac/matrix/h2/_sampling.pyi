import numpy as np

from ..trees.clusters import Trees
from .direct import Shape

class Sampler:
    def __init__(
        self,
        tree: Trees,
        parent: np.ndarray,
        far_start: np.ndarray,
        partners: np.ndarray,
        nodes: np.ndarray,
        sizes: np.ndarray,
        shape: Shape,
    ) -> None: ...
