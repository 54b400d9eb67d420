import numpy as np

class Pattern:
    def __init__(self, pairs: np.ndarray, count: int) -> None: ...
