import numpy as np

FIELDS: dict[str, int]

def describe_hats(
    points: np.ndarray,
    cells: np.ndarray,
    volumes: np.ndarray,
    start: np.ndarray,
    corners: np.ndarray,
    order: int,
    records: np.ndarray,
    threads: int,
) -> None: ...
