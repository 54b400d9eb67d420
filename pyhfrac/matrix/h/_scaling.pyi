import numpy as np

def scale(
    table: np.ndarray, data: np.ndarray, factor: float, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None: ...
