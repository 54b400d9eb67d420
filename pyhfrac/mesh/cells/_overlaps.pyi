import numpy as np

def overlaps(
    points: np.ndarray, cells: np.ndarray, pairs: np.ndarray, spans: np.ndarray, threads: int
) -> np.ndarray: ...
