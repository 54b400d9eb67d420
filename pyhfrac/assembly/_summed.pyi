from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from ..matrix._source import Source

class SummedSource(Source):
    def __init__(
        self,
        parts: Sequence[tuple[float, Source]],
        sparse: csr_array,
        entries: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None: ...
