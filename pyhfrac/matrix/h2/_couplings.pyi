from collections.abc import Callable

import numpy as np

STRIP_WIDTH: int

def locate(table: np.ndarray, heights: np.ndarray, size: int) -> None: ...
def trim(
    table: np.ndarray,
    values: np.ndarray,
    thresholds: np.ndarray,
    heights: np.ndarray,
    room: Callable[..., np.ndarray],
    threads: int,
) -> None: ...
def copy_or_transpose(
    table: np.ndarray,
    is_transposed: np.ndarray,
    heights: np.ndarray,
    values: np.ndarray,
    room: Callable[[int], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]: ...
