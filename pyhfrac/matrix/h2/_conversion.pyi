from collections.abc import Callable

import numpy as np

def leading(A: np.ndarray, threshold: float, max_rank: int) -> tuple[np.ndarray, np.ndarray]: ...
def project(
    blocks: np.ndarray,
    data: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    couplings: np.ndarray,
    out: np.ndarray,
    threads: int,
) -> None: ...
def unfold(
    couplings: np.ndarray,
    heights: np.ndarray,
    data: np.ndarray,
    pairs: np.ndarray,
    row_changes: np.ndarray,
    col_changes: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    threshold: float,
    blocks: np.ndarray,
    storage: Callable[[], np.ndarray],
    threads: int,
) -> None: ...
