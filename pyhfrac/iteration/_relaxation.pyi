import numpy as np
from scipy.sparse import csr_array

SHIFTS: int

def sweep(matrix: csr_array, shifts: np.ndarray, b: np.ndarray, x: np.ndarray, backward: bool) -> None: ...
def residual(matrix: csr_array, shifts: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray: ...
