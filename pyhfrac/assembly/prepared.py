"""Tables that are ready to give assemblers."""

import numpy as np

from .._assemble import Assembler
from ..mesh.mesh import Mesh
from .cells import Cells
from .close import Close, close_entries
from .tables import Near, tabulate


class Prepared:
    """For entries to `tol`, with rounding errors under `rounding`. `slack` is as in `tabulate`."""

    def __init__(self, mesh: Mesh, s: float, tol: float, rounding: float, slack: float = 1.0) -> None:
        self._dim, self._s, self._rounding, self._spent = mesh.dim, s, rounding, 0
        self._near: Near | Close
        self._far, self._near = tabulate(mesh, s, tol, slack)

    def assembler(self, progress: bool, block: tuple[np.ndarray, np.ndarray] | None = None) -> Assembler:
        """For all entries, or for a block of rows and columns. One for each call, since Ctrl-C cancels it for good.

        In 3D a block gets its own close entries, until blocks have cost about as much as all of them would.
        """
        near, size = self._near, len(self._far.records)
        if isinstance(near, Cells):
            if block is None or self._spent > size:
                everything = np.arange(size)
                near = self._near = close_entries(self._far, near, everything, everything, self._rounding, progress)
            else:
                near = close_entries(self._far, near, *block, self._rounding, progress)
                self._spent += 1 + int(np.count_nonzero(np.diff(near.pattern.start)))
        return Assembler(self._dim, self._s, self._rounding, self._far, near)
