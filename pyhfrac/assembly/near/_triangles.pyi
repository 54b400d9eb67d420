import numpy as np

from .faces import FaceTables
from .pairs import Pattern

class FaceTerms:
    bits: float
    def __init__(self, faces: FaceTables, pattern: Pattern, plain_bits: float) -> None: ...
    def cancel(self) -> None: ...
    def fill(self, faces: np.ndarray, offsets: np.ndarray, out: np.ndarray, threads: int) -> None: ...
