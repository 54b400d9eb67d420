from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

class Source:
    native: bool
    def __init__(self, entries: Callable[[np.ndarray, np.ndarray], ArrayLike]) -> None: ...

def checked(
    entries: Callable[[np.ndarray, np.ndarray], ArrayLike], rows: np.ndarray, cols: np.ndarray
) -> np.ndarray: ...
