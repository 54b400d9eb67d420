import numpy as np

FIELDS: dict[str, int]
FIRST_MOMENT: dict[int, int]

def describe_hats(
    points: np.ndarray,
    cells: np.ndarray,
    volumes: np.ndarray,
    start: np.ndarray,
    star: np.ndarray,
    factors: np.ndarray,
    order: int,
    records: np.ndarray,
    threads: int,
) -> None: ...
def describe_cells(points: np.ndarray, cells: np.ndarray, order: int, records: np.ndarray, threads: int) -> None: ...
