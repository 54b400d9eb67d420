"""The load bᵢ(t) = ∫ f(x, t) φᵢ dx of a source that depends on the time, which is sampled apart from any steps.

f is *scanned* at a few thousand *probes*, at evenly spaced times. That shows the pulses that lie between the nodes of a
step. It also shows whether all values of f are combinations of those at a few times, as they are for a sum of products,
and nearly for any smooth f:

    f(·, t) = Σ cₖ(t) f(·, tₖ),    and so    b(t) = Σ cₖ(t) b(tₖ).

Then the adaptive quadrature is needed for those *patterns* alone, and least squares at the probes give the cₖ.
Otherwise, as for a narrow source that moves, it is needed at each time.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import qr, solve_triangular

from ..mesh import callbacks
from . import fields, search
from .projection import real_load
from .space import Space
from .subdivision import LOOSE_TOL, USUAL_TOL, rule_of

TimedField = Callable[[np.ndarray, float], ArrayLike]

_SCANNED_TIMES = 1025  # so that one lies within each pulse that lasts a thousandth of the run
_SEARCHED_TIMES = 9  # evenly spaced, at which the whole lattice of `search.py` is sampled
_MOST_NOVELTIES = 16  # Further searches are made at times when the probes show something new,
_NOVELTY = 0.1  # which is this share of all that they show.
_PROBE_STRIDE = {1: 64, 2: 8, 3: 4}  # of that lattice; the tails of the narrowest Gaussians still reach a probe
_PROBES_IN_CELLS = 256  # serve where the domain is too thin for the lattice
_PROBES_PER_SEARCH = 64
_MOST_PATTERNS = 160
_SPARE_COLUMNS = 20  # of the random sketch that picks the patterns
_FIT_SHARE = 1e-3  # of `tol`, for the misfit of the patterns at the scanned times
_MISFIT_GROWTH = 30  # from those times to the others
_ROUNDING = 1e-13
_UNDERFLOW = np.finfo(float).tiny / _ROUNDING  # Smaller values have lost their digits, and count as zero.
_CHECKED_TIMES = np.sqrt([2, 3, 5]) % 1  # as shares of the run; there the patterns are compared with the quadrature
_MEAN_TOL = 3e-4  # of ∫ |f| over a step, which errs in the first order anyway where f is not smooth
_MEAN_TOL_WITHOUT_PATTERNS = 3e-2  # Loads are dear then, and a moving edge looks like a jump at each probe it meets.
_MOST_HALVINGS = 30
_BOOLE = np.array([7, 32, 12, 32, 7]) / 90
_KEPT = 16  # results for the latest times


class Variation(NamedTuple):
    """How f varies at the probes within an interval, as means of its absolute values."""

    seen: float  # The fourth difference at five nodes. It is at least the size of a jump between them.
    unseen: float  # The distance of the scan from the polynomial through those nodes, as a mean over the interval.
    size: float


class Timeline:
    """A load whose values at the nodes of a step tell all: one that is steady, or noise."""

    def __init__(self, load: Callable[[float], np.ndarray]) -> None:
        self.at = lru_cache(_KEPT)(load)

    def hides(self, nodes: np.ndarray, share: float) -> bool:
        """Whether f does more between five nodes than a share of what it does at them."""
        return False

    def rough_mean(self, start: float, stop: float) -> np.ndarray | None:
        """The mean of b over an interval in which it is not smooth, and otherwise none."""
        return None

    def fingerprint(self) -> np.ndarray:
        """Numbers that tell this load from another."""
        return self.at(0.0)


def timeline_of(space: Space, f: TimedField, end: float, tol: float) -> Timeline:
    """That of a function from t = 0 to `end`, for a solution to `tol`."""
    mesh = space.mesh
    cells = mesh.cells[:: 1 + len(mesh.cells) // _PROBES_IN_CELLS]
    in_cells = rule_of(mesh.dim, space.degree).points[0] @ mesh.points[cells]
    if end == 0 or callbacks.is_random(f, in_cells, 0.0):
        return Timeline(lambda t: real_load(space, lambda x: f(x, t)))
    lattice = search.lattice_of(mesh)
    is_probe = (lattice.indices % _PROBE_STRIDE[mesh.dim] == 0).all(axis=1)
    return _Scanned(space, f, np.vstack([in_cells, lattice.points[is_probe]]), end, tol)


class _Scanned(Timeline):
    def __init__(self, space: Space, f: TimedField, probes: np.ndarray, end: float, tol: float) -> None:
        super().__init__(self._load)
        self._space = space
        self._f = f
        self._fit_tol = max(_FIT_SHARE * tol, _ROUNDING)
        self._times = np.linspace(0, end, _SCANNED_TIMES)
        self._scan = self._scanned(probes)
        rough = self._rough_points()
        if len(rough):
            self._scan = np.hstack([self._scan, self._scanned(rough)])
        self._probes = np.vstack([probes, rough])
        self._values = lru_cache(_KEPT)(lambda t: fields.sampled("f", f, self._probes, t))
        self._patterns: _Patterns | None = None
        chosen = _spanning_rows(self._scan, self._fit_tol, _MOST_PATTERNS)
        if len(chosen) < _MOST_PATTERNS:
            loads = np.reshape([self._integrated(t) for t in self._times[chosen]], (len(chosen), space.size))
            self._patterns = _Patterns(self._scan[chosen], loads)
            checked = end * _CHECKED_TIMES
            if not all(self._patterns_hold(t, max(tol, LOOSE_TOL[space.dim] / 10)) for t in checked.tolist()):
                self._patterns = None

    def hides(self, nodes: np.ndarray, share: float) -> bool:
        if not self._within(nodes).any():
            return False
        seen, unseen, size = self._variation(nodes)
        return unseen > share * seen + self._fit_tol * size

    def rough_mean(self, start: float, stop: float) -> np.ndarray | None:
        size = self._variation(np.linspace(start, stop, len(_BOOLE))).size
        tol = _MEAN_TOL_WITHOUT_PATTERNS if self._patterns is None else _MEAN_TOL
        parts = list(self._smooth_parts(start, stop, tol * size * (stop - start), _MOST_HALVINGS))
        if len(parts) == 1:
            return None
        integrals = [(nodes[-1] - nodes[0]) * (_BOOLE @ [self.at(t) for t in nodes.tolist()]) for nodes in parts]
        return np.sum(integrals, axis=0) / (stop - start)

    def fingerprint(self) -> np.ndarray:
        return self._scan @ np.cos(np.arange(len(self._probes)))

    def _load(self, t: float) -> np.ndarray:
        b = None if self._patterns is None else self._patterns.load(self._values(t), _MISFIT_GROWTH * self._fit_tol)
        return self._integrated(t, LOOSE_TOL[self._space.dim]) if b is None else b

    def _integrated(self, t: float, tol: float | None = None) -> np.ndarray:
        return real_load(self._space, lambda x: self._f(x, float(t)), tol)

    def _patterns_hold(self, t: float, tol: float) -> bool:
        b = self._integrated(t)
        return bool(np.abs(self._load(t) - b).sum() <= tol * np.abs(b).sum())

    def _scanned(self, points: np.ndarray) -> np.ndarray:
        """f with a row for each scanned time."""
        return np.array([fields.sampled("f", self._f, points, t) for t in self._times.tolist()])

    def _rough_points(self) -> np.ndarray:
        """Points of the lattice at peaks and jumps. A narrow peak may so far have shown by its far tail alone."""
        lattice = search.lattice_of(self._space.mesh)
        if len(lattice.points) == 0:
            return lattice.points
        largest = np.abs(self._scan).max(axis=0)
        novel = _spanning_rows(self._scan / np.where(largest > _UNDERFLOW, largest, 1), _NOVELTY, _MOST_NOVELTIES)
        even = np.linspace(0, _SCANNED_TIMES - 1, _SEARCHED_TIMES).astype(int)
        found = []
        for t in self._times[np.union1d(even, novel)].tolist():
            values = fields.sampled("f", self._f, lattice.points, t)
            roughness = lattice.roughness(values, USUAL_TOL[self._space.dim] * np.abs(values).mean())
            rough = np.flatnonzero(roughness)
            roughest = rough[roughness[rough].argsort()[-_PROBES_PER_SEARCH:]]
            found += [roughest, rough[:: 1 + len(rough) // _PROBES_PER_SEARCH]]
        return lattice.points[np.unique(np.concatenate(found))]

    def _within(self, nodes: np.ndarray) -> np.ndarray:
        """Whether each scanned time lies between the first and the last node."""
        return (nodes[0] < self._times) & (self._times < nodes[-1])

    def _variation(self, nodes: np.ndarray) -> Variation:
        values = np.array([self._values(t) for t in nodes.tolist()])
        is_within = self._within(nodes)
        scan = self._scan[is_within]
        length = nodes[-1] - nodes[0]
        # The rows of this matrix take the values at the nodes to the coefficients of the powers, the highest first.
        to_powers = np.linalg.inv(np.vander((nodes - nodes[0]) / length))
        powers = to_powers @ (values - values[0])
        misfits = scan - values[0] - np.vander((self._times[is_within] - nodes[0]) / length, len(nodes)) @ powers
        seen = np.abs(powers[0]).mean() / np.abs(to_powers[0].cumsum()[:-1]).min()
        unseen = np.abs(misfits).mean(axis=1).sum() * min(self._times[1] / length, 1)
        return Variation(seen, unseen, np.abs(np.vstack([values, scan])).mean())

    def _smooth_parts(self, start: float, stop: float, allowance: float, halvings: int) -> Iterator[np.ndarray]:
        """The nodes of Boole's rule on the parts of an interval, on each of which it errs by at most `allowance`."""
        nodes = np.linspace(start, stop, len(_BOOLE))
        seen, unseen, _ = self._variation(nodes)
        if halvings == 0 or (seen + unseen) * (stop - start) <= allowance:
            yield nodes
            return
        yield from self._smooth_parts(start, nodes[2], allowance, halvings - 1)
        yield from self._smooth_parts(nodes[2], stop, allowance, halvings - 1)


class _Patterns:
    """Values at the probes, and their loads, with a row for each pattern."""

    def __init__(self, values: np.ndarray, loads: np.ndarray) -> None:
        scales = np.abs(values).max(axis=1, keepdims=True)
        self._basis, self._triangle = np.linalg.qr((values / scales).T)
        self._loads = loads / scales

    def load(self, values: np.ndarray, tol: float) -> np.ndarray | None:
        """That of the combination which has these values at the probes, or none if it misses them by over `tol`."""
        scale = np.abs(values).max()
        if scale <= _UNDERFLOW:
            return np.zeros(self._loads.shape[1])
        values = values / scale
        weights = values @ self._basis
        if np.linalg.norm(values - self._basis @ weights) > tol * np.linalg.norm(values):
            return None
        return scale * (solve_triangular(self._triangle, weights, check_finite=False) @ self._loads)


def _spanning_rows(rows: np.ndarray, tol: float, most: int) -> np.ndarray:
    """At most so many rows, from whose span each other row is only `tol` of its length away, by pivoted QR."""
    scales = np.abs(rows).max(axis=1)
    used = np.flatnonzero(scales > _UNDERFLOW)
    if len(used) == 0:
        return used
    sketch = rows[used] @ np.random.default_rng(0).standard_normal((rows.shape[1], most + _SPARE_COLUMNS))
    sketch /= scales[used, None]
    sketch /= np.linalg.norm(sketch, axis=1, keepdims=True)
    triangle, order = qr(sketch.T, mode="r", pivoting=True)
    return used[order[: min(np.count_nonzero(np.abs(triangle.diagonal()) > tol), most)]]
