import numpy as np

class Neighbours:
    def __init__(self, pairs: np.ndarray, count: int) -> None: ...
