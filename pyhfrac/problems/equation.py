"""The equation L u + b·∇u + V u + g(x, u) = f with exterior data, solved on one mesh at a time."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..assembly import budget
from ..kernels import Kernel
from ..mesh.curves.carrying import OUTSIDE, carried
from ..operator import NonlocalOperator, operator_on
from ..solvers.team import Team
from ..space.fields import Field
from ..space.projection import project
from ..space.space import Space
from ..space.subdivision import USUAL_TOL
from .adaptive import errors
from .adaptive.data import Data
from .adaptive.energies import energies
from .adaptive.richer import Richer
from .adaptive.rounds import Round
from .exterior import Domain, Exterior
from .galerkin import Galerkin, GalerkinSolution
from .lower_order import Discretized, LowerOrder
from .solution import Solution, set_estimate

_PLAIN_MISS = 3  # times the accuracy
_QUADRATURE_MARGIN = 3  # The integral of a load may err by so many times the tolerance of its quadrature,
_LOAD_ROUNDING = 1e-14  # and by this share of its largest value.


class _Solved(NamedTuple):
    """The solutions on one space, and what they were found with."""

    solutions: list[Solution]
    results: list[GalerkinSolution]
    galerkin: Galerkin | None  # None if all data are zero
    lower: Discretized
    domain: Domain


@dataclass
class Equation:
    """The data for several f, and how to solve for them. On ranks, all call the same methods together.

    For an estimate or an accuracy, the data must be in a form that holds on any mesh.
    """

    kernel: Kernel
    sources: list[Any]
    lower_order: LowerOrder
    exterior: Exterior
    guess: Field | None
    format: str
    team: Team
    progress: bool
    tol: float | None  # the caller's own
    unmeasured: list[Solution] | None = None  # the solutions whose errors are being measured

    @property
    def only_in_collar(self) -> bool:
        """Whether data in a collar end at the boundary of the mesh."""
        return self.exterior.in_collar and not self.exterior.is_beyond

    @property
    def fields(self) -> list[Any]:
        return [*self.sources, self.lower_order.reaction]

    def solve_once(self, operator: NonlocalOperator, inside: np.ndarray) -> list[Solution]:
        """The Galerkin solutions."""
        tol = self.tol or budget.DEFAULT_TOL
        return self._solved(operator, inside, [self.guess] * len(self.sources), self.format, tol, tol, None).solutions

    def solve_and_measure(self, operator: NonlocalOperator, inside: np.ndarray) -> list[Solution]:
        """The same, with their errors."""
        tol = self.tol or budget.DEFAULT_TOL
        return self._measured(operator, inside, [self.guess] * len(self.sources), tol, tol, None).solutions

    def solve(self, operator: NonlocalOperator, inside: np.ndarray, accuracy: float, last: list[Solution]) -> Round:
        """The solutions, with estimates, and with energies that are within a part of accuracy² of the Galerkin ones."""
        tol = budget.tol_for_accuracy(accuracy, self.tol)
        guesses: list[Any] = [*last] or [self.guess] * len(self.sources)
        guesses = [carried("guess", guess, operator.mesh.provenance.boundary) for guess in guesses]
        needed = self.tol or max(tol, accuracy**2)
        return self._measured(operator, inside, guesses, tol, needed, accuracy, may_be_rough=not last)

    def _measured(
        self,
        operator: NonlocalOperator,
        inside: np.ndarray,
        guesses: list[Any],
        tol: float,
        needed: float,
        accuracy: float | None,
        *,
        may_be_rough: bool = False,
    ) -> Round:
        """The solutions, with their errors. If those `may_be_rough`, data that the mesh plainly misses give them."""
        solved = self._solved(operator, inside, guesses, self.format, tol, needed, accuracy, to_measure=True)
        _require_coercive(solved)
        solutions = self.unmeasured = solved.solutions
        data = self._data(solved, accuracy)
        # Otherwise its matrix would be held beside the richer one.
        del solved
        if accuracy is not None and may_be_rough:
            rough = self.team.from_first(partial(_rough_squares, data, operator.space, inside, accuracy))
            if rough is not None:
                return _rough_round(solutions, rough, data, tol)
        compare = partial(self._difference, solutions, accuracy)
        squares, data, geometry = errors.measured(operator.space, inside, data, compare, accuracy, tol, self.team)
        for u, each in zip(solutions, squares, strict=True):
            set_estimate(u, each, tol)
        return Round(solutions, squares.max(axis=0), data, geometry)

    def _difference(
        self, solutions: list[Solution], accuracy: float | None, richer: Richer, tol: float
    ) -> errors.Difference:
        operator = operator_on(richer.space, self.kernel)
        space = richer.space
        given = [richer.prolonged(u) for u in solutions]
        # A miss of this tolerance shows in the estimate, and needs no warning.
        solved = self._solved(operator, richer.base.inside, given, "auto", tol, None, accuracy, to_measure=True)
        data = self._data(solved, accuracy)
        result = np.zeros((len(solutions), len(space.mesh.cells)))
        for squares, u, better, norm in zip(result, given, solved.solutions, data.norms, strict=True):
            if solved.galerkin is not None and norm:
                change = (better.nodal - u.nodal) / norm
                if solved.domain.lifting is None:
                    # On the boundary, rounding is all that the change has.
                    change = space.values(space.coefficients(change[space.nodes.carriers]))
                squares[:] = energies(space, self.kernel, solved.galerkin.system, solved.lower, change)
        return errors.Difference(result, data)

    def _data(self, solved: _Solved, accuracy: float | None) -> Data:
        in_collar = self.exterior.g if self.exterior.in_collar else None
        norms = [_norm(u, solved) for u in solved.solutions]
        return Data(
            self.kernel, self.sources, self.lower_order, in_collar, [*solved.solutions], norms, accuracy is not None
        )

    def _solved(
        self,
        operator: NonlocalOperator,
        inside: np.ndarray,
        guesses: list[Any],
        format: str,
        tol: float,
        needed: float | None,
        accuracy: float | None,
        *,
        to_measure: bool = False,
    ) -> _Solved:
        """Missing the tolerance `needed` warns.

        With an `accuracy`, the data are integrated as that needs it, and are carried from a curved domain to the mesh.
        """
        space = operator.space
        team = self.team
        # A matrix that cannot fit is refused before f is sampled on so large a mesh.
        format = team.fitting_format(space.size, space.dim, format)
        team.require_same_operator(operator)
        boundary = None if accuracy is None else space.mesh.provenance.boundary
        exterior = self.exterior._replace(g=carried("exterior", self.exterior.g, boundary, OUTSIDE))
        domain = exterior.on(operator, inside, tol, accuracy, team, progress=self.progress)
        lifting = None if domain.lifting is None else domain.lifting.nodal
        load_tol = None if accuracy is None else budget.load_tol_for_accuracy(accuracy, space.dim)
        loads = []
        units = []
        lifted_energies = []
        for f in self.sources:
            projection = project(domain.part or space, carried("f", f, boundary), load_tol)
            loads.append(projection.load(space, domain.part))
            units.append(projection.unit)
            lifted_energies.append(0.0 if lifting is None else projection.integral(space, domain.part, lifting))
            # Otherwise it would be held beside the matrix.
            del projection
        lower_order = self.lower_order.carried(boundary)
        lower = Discretized(lower_order, space, self.kernel, domain.part, lifting, or_complex=True, tol=load_tol)
        is_complex = any(map(np.iscomplexobj, loads)) or bool(lower.term and lower.term.imaginary)
        if lower.nonlinearity and is_complex:
            raise TypeError("nonlinear needs a real f and a real reaction")
        if space.is_free and not (lower.has_reaction or lower.nonlinearity):
            allowed = max(tol, accuracy or 0, _QUADRATURE_MARGIN * USUAL_TOL[space.dim])
            loads = [_balanced(space, lower, b, unit, allowed) for b, unit in zip(loads, units, strict=True)]
        if to_measure and lower.term and lower.term.speed and not self.kernel.bounds_derivatives:
            raise ValueError(
                "estimate and accuracy need s ≥ 1/2 with a drift; below that, the energy norm does not bound the drift"
            )
        starts = [domain.coefficients("guess", guess, space, or_complex=is_complex) for guess in guesses]
        team.require_same(domain=domain.part and space.places(domain.part), exterior=domain.data, f=loads)
        team.require_same(tol=tol, guess=starts[0], **lower.fingerprints())

        galerkin = None
        if lower.term or lower.nonlinearity or domain.lifting or any(b.any() for b in (*loads, domain.data)):
            galerkin = Galerkin(operator, domain, lower, format, team, keeps_matrix=to_measure, progress=self.progress)
            results = galerkin.solve(loads, starts, tol, needed)
        else:
            results = [GalerkinSolution(b, steps=0, error=0.0, jacobian=None, amplification=1.0) for b in loads]
        solution = partial(
            Solution,
            space,
            law=self.kernel.boundary_law,
            part=domain.part,
            lifting=domain.lifting,
            is_carried=boundary is not None,
        )
        solutions = []
        for b, lifted, result in zip(loads, lifted_energies, results, strict=True):
            solutions.append(solution(result.x, energy=(b @ result.x).item() + lifted, iterations=result.steps))
        return _Solved(solutions, results, galerkin, lower, domain)


def _balanced(space: Space, lower: Discretized, b: np.ndarray, unit: float, allowed: float) -> np.ndarray:
    """A load without the small integral that quadrature has left it. `unit` is the size of its function."""
    if lower.term:
        raise ValueError(
            "a regional kernel with a drift needs a reaction, since only special loads have a solution without one; "
            "add a reaction, or let evolve find the steady state"
        )
    z = space.constant()
    integral = z @ b
    if abs(integral) > allowed * (z @ np.abs(b)) + _LOAD_ROUNDING * unit * space.mesh.measure:
        raise ValueError(
            f"the integral of f is {integral:.6g}, but must be 0: a regional kernel lets nothing flow out, and so has "
            f"no steady state; subtract the mean {integral / space.mesh.measure:.17g} from f, or add a reaction"
        )
    return b - integral / space.mesh.measure * space.integrals()


def _rough_squares(data: Data, space: Space, inside: np.ndarray, accuracy: float) -> np.ndarray | None:
    """What the space misses of the data, if that alone rules the accuracy out."""
    squares = data.errors(space.mesh, inside, space.degree)
    return squares if squares.sum(axis=1).max() > (_PLAIN_MISS * accuracy) ** 2 else None


def _rough_round(solutions: list[Solution], squares: np.ndarray, data: Data, tol: float) -> Round:
    """The true solutions have the energy of these plus that of their errors."""
    growths = 1 + squares.sum(axis=1)
    for u, each, growth in zip(solutions, squares, growths, strict=True):
        set_estimate(u, each / growth, tol)
    data = data._replace(norms=(data.norms * np.sqrt(growths)).tolist())
    return Round(solutions, (squares / growths[:, None]).max(axis=0), data, is_rough=True)


def _require_coercive(solved: _Solved) -> None:
    """For a nonlinear problem, its linearization at each solution must be."""
    for result in solved.results:
        if solved.galerkin is None or result.jacobian is None:
            continue
        if not solved.galerkin.system.is_coercive(result.jacobian, solved.domain.part):
            raise ValueError(
                "estimate and accuracy need a coercive problem, but reaction, drift and nonlinear together make its "
                "energy negative for some functions; solve on two meshes and compare instead"
            )


def _norm(u: Solution, solved: _Solved) -> float:
    """√(a(u, u) + ∫ V₊ |u|²)."""
    scale = float(np.abs(u.nodal).max())
    if solved.galerkin is None or scale == 0:
        return 0.0
    system = solved.galerkin.system
    if solved.domain.lifting is not None:
        # The energy of u over all space need not be finite, so a lower bound of that within the domain stands for it.
        return scale * math.sqrt(max(abs(u.energy) / scale / scale, system.rates.slowest * (u.norm() / scale) ** 2))
    energy = abs(system.energy(u.coefficients / scale)) + solved.lower.potential_energies(u.nodal / scale).sum()
    if solved.lower.nonlinearity:
        # With a free boundary, that term may be all that holds a constant.
        energy += system.rates.lift * (u.norm() / scale) ** 2
    return scale * math.sqrt(energy)
