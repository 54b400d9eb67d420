"""The error budget: how a caller's `tol` is shared among all the approximations that lie beneath it.

    solve, eigenpairs, evolve   =  iteration  +  steps in time  +  the matrix, times 1 / λ
    the matrix                  =  compression  +  the entries, summed along rows
    an entry                    =  the far expansion,  or the quadrature of the near field  +  rounding

Errors of the matrix are measured as ‖D^(−½) E D^(−½)‖₂, for the diagonal D of A, and λ is the smallest eigenvalue of
D^(−½) A D^(−½). Errors of an entry are relative to √(AᵢᵢAⱼⱼ).

A *share* divides a tolerance by the triangle inequality. A *margin* is fitted to measured errors, where a proof would
be too pessimistic. `python benchmarks/margins.py` measures how much of its allowance each stage uses, and with `--set`
does so for another value of any constant in this file.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..kernels import Kernel
from ..matrix.h2.direct import Thresholds
from ..mesh import measures
from ..space.space import Space
from ..space.subdivision import USUAL_TOL

SMALLEST_TOL = 1e-12
DEFAULT_TOL = 1e-6  # of solutions and eigenpairs
DEFAULT_ENTRY_TOL = {1: 1e-10, 2: 1e-10, 3: 1e-6}

# 1. From a problem to its matrix

SOLVE_MATRIX_SHARE = 0.9  # The iteration gets the rest.
EIGEN_MATRIX_SHARE = 0.5  # LOBPCG gets the rest.
EVOLVE_MATRIX_SHARE = 0.1
EVOLVE_TIME_SHARE = 0.6  # The rest is kept back, since the error in time is only estimated.
STEP_SOLVER_SHARE = 0.03  # of the limit on a step's error, whose estimate must not drown in the solver's noise

# Terms of lower order may amplify all errors, by the γ of `solvers/solver.py`.
USUAL_AMPLIFICATION = 30.0  # is allowed for where γ has no bound, and serves most problems with one assembly
AMPLIFICATION_MARGIN = 1.5  # on a measured γ, which a better matrix may raise
NEARLY_SINGULAR = 2e4  # The eigenvalues of few meshes are accurate enough for a larger γ.
MOST_GROWTH_IN_TIME = 100.0  # of the matrix's errors, by a negative reaction, that `evolve` allows for

# With `accuracy`, an estimate of this share is accepted. The rest is for the error of the richer space, which the
# estimate does not see, and for the algebra.
ACCEPTED_ESTIMATE = 0.8
EXPECTED_ESTIMATE = 0.6  # of the accuracy that a mesh was designed for
SMALLEST_ACCURACY = 2e-6  # The energy of a solution cannot be right to much less than its square.
ACCURACY_ALGEBRA_SHARE = 0.2  # of accuracy², since the matrix moves an energy in the first order
# Of the expected error, for the `tol` of the richer solution. Its errors add to the estimate in squares.
MEASURING_SHARE = 0.4
RICHER_ITERATION_SHARE = 0.3  # of that, for its eigenfunctions
MOST_MEASURING_SHARE = 0.8  # of the measured error; beyond it the richer problem is solved again
# Its layers often leave λ below the guess, at functions that hardly move the estimate. So far below, A is kept.
MEASURING_SLACK = 10.0
ACCURACY_LOAD_SHARE = 0.02  # of accuracy², for the quadrature of f
ACCURACY_ITERATION_SHARE = 0.05  # of accuracy itself, for eigenfunctions; their eigenvalues err by the square of that

LOOSEST_SOLUTION_TOL = 1e-2  # Beyond it, the estimates of λ and of the iteration's error cannot be trusted.
MATRIX_ROUNDING = 1e-15  # No matrix is more accurate than this.
REGIONAL_ROUNDING = 1e-14  # Nor is a regional one than this, times the outflow over the diagonal if that is more.
LOWEST_EIGENVALUE_FIT = 4 / 3  # times (1 + s) N^(−2s/d) is a half to two thirds of λ on uniform meshes
REGIONAL_EIGENVALUE_FIT = 1 / 3  # the same for a regional kernel, whose λ falls further as s does
# Bubbles overlap so much with hats that some oscillating sums of them have little energy. So by dimension and degree, λ
# is at most about this, whatever the mesh. Inverse iteration from a smooth start does not find those sums.
HIGHEST_LOWEST_EIGENVALUE = {
    (1, 2): 0.11,
    (1, 3): 0.055,
    (1, 4): 0.02,
    (2, 2): 0.06,
    (2, 3): 0.025,
    (2, 4): 0.01,
    (3, 2): 0.01,
    (3, 3): 0.004,
}


def tol_for_accuracy(accuracy: float, loosest: float | None) -> float:
    """The `tol` of the algebra beneath a result of that true accuracy. A caller's own is used if it is tighter."""
    return max(min(ACCURACY_ALGEBRA_SHARE * accuracy**2, LOOSEST_SOLUTION_TOL, loosest or 1), SMALLEST_TOL)


def load_tol_for_accuracy(accuracy: float, dim: int) -> float:
    """The tolerance for the quadrature of the data."""
    return min(ACCURACY_LOAD_SHARE * accuracy**2, USUAL_TOL[dim])


def lowest_eigenvalue_guess(space: Space, kernel: Kernel) -> float:
    """A guess of λ that is seldom too high on shape-regular meshes, or on those with layers at the boundary."""
    dim = space.dim
    hats = max(space.size / space.degree**dim, 1)
    smoothest, roughest = kernel.smooth_symbol(
        np.array([1, hats ** (1 / dim)]) * math.pi / measures.diameter(space.mesh), dim
    )
    fit = REGIONAL_EIGENVALUE_FIT if kernel.is_regional else LOWEST_EIGENVALUE_FIT
    return capped_eigenvalue(fit * (1 + kernel.order) * smoothest / roughest, dim, space.degree)


def capped_eigenvalue(smooth: float, dim: int, degree: int) -> float:
    """λ, given the least Rayleigh quotient of the smooth functions."""
    return min(smooth, HIGHEST_LOWEST_EIGENVALUE.get((dim, degree), math.inf))


def smoothness(dim: int, kernel: Kernel) -> float:
    """The exponent of `for_matrix` for a matrix that only serves solutions.

    An error that oscillates within a cluster of n nodes meets eigenvalues of order n^(−2s/d) rather than λ. So it moves
    a solution less than its norm says, by (N / n)^(s/d).
    """
    return kernel.least_order / dim


# 2. From a matrix to its compression and its entries

# Entries whose tolerance is a fifth of a bound just use a fifth of it, once their errors are summed along rows.
H2_ENTRY_SHARE = 0.2
# As noise, such errors would raise the ranks of the far blocks of an H-matrix.
H_ENTRY_SHARE = 0.02
H_COMPRESSION_SHARE = 0.8
H2_COMPRESSION_SHARE = 0.8

# The parts that different clusters drop are orthogonal, and each lies close to its cluster, so their total is a small
# multiple of the largest. These margins of the compression's share leave it near a third of that share.
SKELETON_MARGIN = 0.03
BASIS_MARGIN = 0.08
CORNER_MARGIN = 0.03
# Clusters of n nodes above this size are few, and get (size / n)^decay of the margins, so that the levels are summable.
SMALL_CLUSTER_SIZE = 32
LARGE_CLUSTER_DECAY = 0.25

ROUNDING_SHARE = 0.1
# So much rounding is always accepted, or well-shaped meshes too would be assembled by the slower formulas.
ACCEPTED_ROUNDING = 2e-13
# The norm of all the entries' rounding errors is up to 1.8 times the estimate for the worst entry, on stretched discs.
ROUNDING_ALONG_ROWS = 4


class MatrixBudget(NamedTuple):
    """The tolerances for one assembly. Those of the formats that are not assembled are unused."""

    entries: "BudgetByOrder"
    far_blocks: float  # of an H-matrix, all together
    clusters: Callable[[np.ndarray], Thresholds]  # of an H²-matrix, from the number of nodes in each cluster
    rounding: float  # A dense matrix warns of a larger estimate of an entry's rounding error.
    tolerable_rounding: float  # the same for a compressed one


def for_matrix(format: str, space: Space, bound: float, smoothness: float | None = None) -> MatrixBudget:
    """The budget for a matrix whose error is at most `bound`.

    If it only serves solutions, errors that oscillate within n nodes may be larger by (N / n)^smoothness. What a
    cluster basis drops is such an error, and so is that of the close entries in 2D and 3D, which cancels along rows.
    """
    entry_tol = (H2_ENTRY_SHARE if format == "h2" else H_ENTRY_SHARE) * bound
    rounding = max(ROUNDING_SHARE * bound, ACCEPTED_ROUNDING)
    slack = None if smoothness is None else space.size**smoothness
    entries = partial(for_entries, space.dim, tol=entry_tol, rounding=rounding, slack=slack, degree=space.degree)
    clusters = partial(_cluster_thresholds, H2_COMPRESSION_SHARE * bound, smoothness or 0.0)
    # The bound for solutions has a margin of its own for errors that oscillate, as rounding does.
    tolerable = bound / ROUNDING_ALONG_ROWS if smoothness is None else bound
    return MatrixBudget(entries, H_COMPRESSION_SHARE * bound, clusters, rounding, tolerable)


def _cluster_thresholds(tol: float, smoothness: float, nodes: np.ndarray) -> Thresholds:
    """The root, which has all N nodes, comes first in `nodes`."""
    strict = tol * np.minimum(1, SMALL_CLUSTER_SIZE / nodes) ** LARGE_CLUSTER_DECAY
    loose = strict * (nodes[0] / nodes) ** smoothness
    return Thresholds(SKELETON_MARGIN * strict, BASIS_MARGIN * loose, CORNER_MARGIN * loose)


# 3. From an entry to the expansion and the quadrature

# The highest order of an expansion, as pairs of the tightest tolerance that it serves and the order. A lower order
# leaves more pairs to the near field, so these tables affect the time, and not the error.
HAT_ORDERS = ((1e-6, 8), (5e-10, 12), (0, 16))
HAT_ORDERS_3D = ((3e-7, 10), (3e-9, 12), (0, 16))
CELL_ORDERS = ((1e-6, 8), (1e-8, 10), (0, 12))
# Beyond this ratio of two radii to their distance, the first omitted terms say too little of the tail.
SEPARATION = {1: 0.7, 2: 0.7, 3: 0.95}

# In 1D and 2D, the expansion's error bound must be this many times below the tolerance.
HAT_MARGIN = 2.0
# Hats and cells have thinner tails than the Gaussian of that bound, so in 3D it is too high by this factor for each two
# orders, and by one of the other two in all.
GAUSSIAN_EXCESS_PER_ORDER = 2.4
HAT_EXCESS_3D = 1.5
CELL_EXCESS = 3
BUBBLE_EXCESS_3D = 0.4  # Bubbles on layers are more skewed than hats.

# The margins of 3D are fitted to the sums along rows. Single entries need one that is wider by this factor.
SINGLE_ENTRY_MARGIN_3D = 2.5
# Beyond it, the rules have too few points for their error estimate, and little time is saved.
LOOSEST_ENTRY_TOL_3D = 1e-4
# The slack is at most (loosest / tol)^this, so that the slackened tolerance stays near the loosest.
SLACK_CAP_EXPONENT = 0.75
# Errors on faces cancel along columns too, so they could have the square of the slack. This exponent leaves a margin.
FACE_SLACK_EXPONENT = 1.3

# Errors on pairs of tetrahedra act on the gradient. So they hardly meet the sums of hats and bubbles that have little
# energy, and get at least this slack, by the degree.
GRADIENT_SLACK_3D = {1: 1.0, 2: 80.0, 3: 200.0}
LOOSEST_CELL_PAIR_TOL_3D = 1.5e-3  # Beyond it, the rules have too few points for their error estimates.

# In 2D, pairs of edges move a solution so many times less than their tolerance says. They get the slack besides, up to
# the power s of the second number, since a part of their errors does not cancel.
SOLUTION_SLACK_2D = 4.0
MOST_SLACK_2D = 128.0
# On a stretched lattice, the errors of the expansion and of pairs of cells have one sign. So the expansion gets no
# slack, and pairs of cells get no SOLUTION_SLACK_2D. At degree 1, their slack ends at the power 2s − 1 of this number.
MOST_CELL_PAIR_SLACK = 16.0
LOOSEST_SLACK_TOL_2D = 1e-4  # Beyond it, the rules have too few points for their error estimates.

# A pair of edges or faces may err by 2^(bits − slope · s) times the tolerance. The bits are positive since the errors
# of an entry's pairs cancel much as their values do. The Taylor coefficients of the kernel fall more slowly as s grows.
EDGE_SPARE_BITS = 5
EDGE_BITS_SLOPE = 2
FACE_SPARE_BITS = 1.5
FACE_BITS_SLOPE = 3

# A Gauss rule of degree n, on a triangle of diameter 2a at a distance δ from the other, with their centres D apart,
# errs by about ρ^(−n−1), where ρ² = offset + slope · δ D / a².
GAUSS_RATE_OFFSET = 1.15
GAUSS_RATE_SLOPE = 4.6

# A pair of cells gets so many bits more than the tolerance has, since the errors of an entry's pairs add up.
CELL_PAIR_BITS = {1: 4.5, 2: 1.5, 3: 1.5}
# The prisms of two tetrahedra get so many more. Their errors are measured against those of a cell with itself.
PRISM_BITS = -1.5
# The Taylor coefficients of |z|^p grow like n^(|p|−1), and about this share of that shows in the errors of Gauss rules.
COEFFICIENT_GROWTH = 0.9
# The integral over two close triangles is a sum over pairs of segments, which share its tolerance. Each of those is a
# sum over panels, which get so many bits more again.
SEGMENT_BITS = 3
# The terms of those sums may cancel for as long as an error of 2^(−bits) in each stays within the allowed rounding.
STABLE_BITS = 43
# Rounding still leaves this error in an entry for each doubling of the aspect ratio beyond 2, by the degree.
ROUNDING_PER_DOUBLING = {1: 4e-15, 2: 1.5e-14, 3: 3e-13, 4: 6e-12}

# On tetrahedra it is at least this. On thin ones, the terms of the gradient form exceed their sum,
PRISM_ROUNDING = {1: 1e-14, 2: 3e-14, 3: 1e-12}
THICKNESS_ROUNDING = 5e-17  # and this much of their length goes into their thickness.

# The rounding error of a close entry of the facet formulas, in units of the working precision: in 2D as a share of the
# sum of its terms' sizes, and in 3D as a multiple of the largest term. On flat lattices many terms round alike.
CANCELLATION = {2: 0.25, 3: 16.0}

# Any other radial kernel, by the number of derivatives in its form. A pair of facets or cells may have so many bits
# fewer than a pair of cells of a power, since its estimate is a bound. The form without derivatives serves stacks of
# thin cells, whose errors have one sign along a row.
RADIAL_SPARE_BITS = {0: -2.0, 1: 2.0, 2: 0.5}
RADIAL_KINK_BITS = 2.5  # more at a horizon, where the bound is nearly attained
# A prism has so many more, by the dimension and the derivatives, and the second number more for each degree of the
# monomials, which it continues beyond their simplex.
RADIAL_PRISM_BITS = {(1, 0): 5.5, (2, 0): 7.5, (2, 1): 5.5, (2, 2): 2.0, (3, 1): 3.5, (3, 2): 4.0}
RADIAL_BITS_PER_DEGREE = 2.0
MOST_RADIAL_POINT_PAIRS = {1: 130, 2: 3000, 3: 30_000}  # by a simplex's dimension; prisms are faster than more
RADIAL_FACET_ROUNDING = 4e-15  # of the largest term of an entry
# The same on cells, by the derivatives and by the degree of the elements.
RADIAL_CELL_ROUNDING = {0: {1: 6e-15, 2: 3e-14, 3: 4e-13, 4: 6e-12}, 1: {1: 3e-15, 2: 3e-14, 3: 1.5e-12, 4: 5e-11}}

# A regional kernel adds integrals over the facets of the boundary. Their estimates may reach these multiples of the
# tolerance: for each pair in the traces, of which an entry has several, and for each facet in the outflow.
TRACE_MARGIN = 0.125
OUTFLOW_MARGIN = 2.0
OUTFLOW_PRISM_BITS = -4.0  # Its monomials have a high degree, and so small means.
MOST_POINT_PAIRS_WITH_A_FACET = {1: 130, 2: 1000, 3: 10_000}
GRID_GAIN = 5.0  # The error of the potential on a box falls by this factor with each further node on an axis.


class EntryBudget(NamedTuple):
    """The tolerances of the formulas for one power. Those of other dimensions than the mesh's are unused."""

    hats: np.ndarray  # the value that the expansion's error bound may have, at each of the orders 2, 4, ...
    cells: np.ndarray  # the same between tetrahedra
    edges: float  # the error that one pair of edges may add to an entry
    cell_pairs: float  # the same for a pair of cells in 1D or 2D
    faces: float  # the same for a pair of triangles
    plain: float  # that of a whole entry, without any slack
    rounding: float  # An entry whose rounding error would be larger is computed by a slower, more stable formula.
    only_for_solutions: bool


# Each power of a sum gets the whole tolerance, relative to its own diagonal. By the inequality of Cauchy and Schwarz,
# their errors together then meet it relative to the diagonal of the sum.
BudgetByOrder = Callable[[float], EntryBudget]


def for_single_entries(dim: int, tol: float, degree: int = 1) -> BudgetByOrder:
    """The budget for entries that each meet `tol`, their rounding included."""
    return partial(for_entries, dim, tol=tol, rounding=tol, degree=degree)


def for_entries(
    dim: int, s: float, tol: float, rounding: float, slack: float | None = None, degree: int = 1
) -> EntryBudget:
    """The budget for entries to `tol`. For solutions, errors that cancel along each row may be `slack` times larger."""
    only_for_solutions = slack is not None
    slack = slack or 1.0
    plain = tol
    if dim < 3:
        edges = tol
        cell_pairs = tol
        if dim == 2 and slack > 1:
            usable = min(slack, MOST_SLACK_2D**s)
            edges = _slackened(tol, SOLUTION_SLACK_2D * usable)
            if degree == 1:
                usable = min(usable, MOST_CELL_PAIR_SLACK ** (2 * s - 1))
            cell_pairs = _slackened(tol, usable)
        hats = np.full(len(_half_orders(HAT_ORDERS, tol)), tol / HAT_MARGIN)
        edges *= 2 ** (EDGE_SPARE_BITS - EDGE_BITS_SLOPE * s)
        cell_pairs /= 2 ** CELL_PAIR_BITS[dim]
        return EntryBudget(hats, np.empty(0), edges, cell_pairs, 0.0, plain, rounding, only_for_solutions)

    usable = max(slack, GRADIENT_SLACK_3D[degree]) if only_for_solutions else 1 / SINGLE_ENTRY_MARGIN_3D
    cell_pairs = min(usable * tol, LOOSEST_CELL_PAIR_TOL_3D) / 2 ** CELL_PAIR_BITS[3]
    tol = min(tol * min(slack / SINGLE_ENTRY_MARGIN_3D, 1), LOOSEST_ENTRY_TOL_3D)
    slack = min(slack, (LOOSEST_ENTRY_TOL_3D / tol) ** SLACK_CAP_EXPONENT)

    half = _half_orders(HAT_ORDERS_3D, tol)
    # A row has more entries at each distance than in 2D, by about the ratio r / 2σ at which an order takes over.
    crowding = tol ** (-1 / (2 * half + 3 + 2 * s))
    hats = (HAT_EXCESS_3D if degree == 1 else BUBBLE_EXCESS_3D) * GAUSSIAN_EXCESS_PER_ORDER**half * tol / crowding

    half = _half_orders(CELL_ORDERS, slack * tol)
    # Errors of low order do not cancel along a row, so order 2 gets none of the slack, and order 4 its square root.
    cells = CELL_EXCESS * GAUSSIAN_EXCESS_PER_ORDER**half * slack ** np.minimum((half - 1) / 2, 1) * tol

    faces = slack**FACE_SLACK_EXPONENT * tol * 2 ** (FACE_SPARE_BITS - FACE_BITS_SLOPE * s)
    return EntryBudget(hats, cells, 0.0, cell_pairs, faces, plain, rounding, only_for_solutions)


def cell_pair_tolerance(budget: EntryBudget, p: float) -> float:
    """The error that the estimates may show for a pair of cells, with the kernel |z|^p."""
    bits = -math.log2(budget.cell_pairs)
    return budget.cell_pairs / bits ** (COEFFICIENT_GROWTH * max(abs(p) - 1, 0))


def cell_pair_rounding(dim: int, degree: int, s: float, aspect_ratio: float) -> float:
    """About the largest error that rounding leaves in an entry from pairs of cells."""
    if dim == 3:
        return PRISM_ROUNDING[degree] * aspect_ratio ** max(1 - 2 * s, 0) + THICKNESS_ROUNDING * aspect_ratio
    return ROUNDING_PER_DOUBLING[degree] * math.log2(aspect_ratio / 2)


def radial_pair_tolerance(budget: EntryBudget, derivatives: int) -> float:
    """The error that the estimates may show for a pair of simplices, in the form with so many derivatives."""
    return budget.cell_pairs * 2 ** RADIAL_SPARE_BITS[derivatives]


def radial_rounding(budget: EntryBudget, degree: int, derivatives: int) -> float:
    """About the largest error that rounding leaves in an entry from round cells.

    That of bubbles meets only large eigenvalues, so for solutions the error of the hats counts.
    """
    return RADIAL_CELL_ROUNDING[derivatives][max(degree - 2, 1) if budget.only_for_solutions else degree]


def _slackened(tol: float, gain: float) -> float:
    return max(tol, min(gain * tol, LOOSEST_SLACK_TOL_2D))


def _half_orders(orders: tuple[tuple[float, int], ...], tol: float) -> np.ndarray:
    """1, 2, ..., p / 2, for the highest order p that a tolerance needs."""
    highest = next(order for tightest, order in orders if tol >= tightest)
    return np.arange(1, highest // 2 + 1)


# 4. Potentials at points, by dimension. Their quadratures have a fixed accuracy, like that of the load of f.

# For the values of (−Δ)^s u: the nodes on each axis of a box, and the relative error of the quadrature of a simplex.
VALUE_ORDERS = {1: 20, 2: 13, 3: 7}
VALUE_QUADRATURE_TOL = {1: 1e-14, 2: 1e-12, 3: 1e-6}

# For data outside the mesh.
EXTERIOR_ENTRY_SHARE = 1.0  # of `tol`, for the entries with the layers outside. A correction takes most of their error.
EXTERIOR_ENTRY_TOLS = (1e-11, 1e-5)  # the range of that tolerance
EXTERIOR_ORDERS = {1: 16, 2: 9, 3: 5}
EXTERIOR_DEGREES = {1: 4, 2: 4, 3: 2}  # of the polynomial that stands for the data where a horizon cuts a simplex
EXTERIOR_SIMPLEX_SHARE = 0.1  # of EXTERIOR_TOL, for the potential of each such simplex
EXTERIOR_SPARE_POINTS = {1: 6, 2: 3, 3: 1}  # on each axis of a cell, beyond the degree
CELL_PER_GAP = 2.0  # A cell that is longer, beside the layer at it, gets more points by the root of that excess,
MOST_RULE_FACTOR = {1: 3.0, 2: 4.0, 3: 2.0}  # up to this factor.
HORIZON_RULE_FACTOR = {1: 3.0, 2: 2.0, 3: 1.0}  # the same for a cell that lies one horizon from the layers
SMOOTH_REACH = 8.0  # So many of its own lengths from ρ, a cell needs only one spare point.
LAYER_POINTS_PER_AXIS = {1: 12, 2: 7, 3: 3}
CUBE_POINTS_PER_AXIS = {1: 10, 2: 6, 3: 4}
CUBE_PER_GAP = {1: 1.0, 2: 1.5, 3: 4.0}  # the longest side of a cube at the boundary, over the thickness of a layer
EXTERIOR_TOL = {1: 1e-11, 2: 1e-7, 3: 1e-3}  # of the size of u, for the sum of the cubes' errors
EXTERIOR_MARKED_SHARE = 0.8  # of that sum, in each round
MOST_EXTERIOR_POINTS = {1: 50_000, 2: 150_000, 3: 150_000}  # that those rounds add
EXTERIOR_RESERVE = 7  # times as many, if the error that is needed asks for them
TOLERABLE_EXTERIOR_ERROR = 1e-3
ACCURACY_EXTERIOR_SHARE = 0.2  # of `accuracy`, if that is less


# 5. Ewald's method. Its errors are relative to the energy norm itself, so λ has no part in them. They lie at different
# frequencies, and hardly add up. `python tests/sweep_ewald.py` measures their total.

SMALLEST_EWALD_TOL = {2: 1e-8, 3: 3e-7}  # Below it, the estimates fail, and H² is nearly as fast.
LOOSEST_EWALD_TOL = 2e-4  # Beyond it, the rules have too few points for their error estimates.

# The long range: the shares of the tolerance that the estimates of `ewald/long_range.py` may reach.
ALIASING_SHARE = 0.3
FINEST_ALIASING_SHARE = 0.7  # Only thin cells hold the waves that the finest grid mistakes.
SPREADING_SHARE = 0.07
SPREADING_WIDTH = 6.0  # w of `spreading_degrees`
_FIXED_POINT_STEPS = 3  # that solve its equation for n

# The short range. A row has thousands of pairs of facets, whose errors add up, on a lattice with one sign.
FACET_PAIR_SHARE = 2e-4
FACET_PAIR_EXPONENT = {2: 0.0, 3: 0.15}  # The share falls with this power of the tolerance, from the loosest on.
LEAST_MASS = 0.2  # The roughest functions have about this much of the energy that the diagonal says, as s → 0.
# A function that is smooth across stretched cells has little energy, and all its charge on their short facets. So each
# facet counts as if it had at least this share of ∫ |∇φ|² of a hat at it.
LEAST_CHARGE = {2: 0.2, 3: 0.03}
LARGEST_SPARSE_SIZE = 2.0  # in ranges; a larger hat still meets all the facets that touch it
SPARE_CUTOFF = 6.5  # A pair is left out if exp(−r²) exceeds its tolerance by less than the exponential of this,
CUTOFF_SHARE = 3.0  # and is below this share of the whole tolerance.
# These errors in the means show in the product, times the amplitudes of both facets and the kernel's factor.
SINGLE_PRECISION_ERROR = 2.5e-5
KERNEL_TABLE_ERROR = 2e-8


class FacetErrors(NamedTuple):
    """The constants of the error estimate in `simd/short_range/orders.h`."""

    gap_share: float
    centre_share: float
    most_excess: float
    offset: float
    slope: float
    width: float
    dropped_bits: float  # A pair is left out if the estimate of its kernel exceeds its tolerance by less.


FACET_ERRORS = FacetErrors(
    gap_share=0.35, centre_share=0.18, most_excess=7.0, offset=1.0, slope=38.0, width=6.5, dropped_bits=2.5
)


def _for_rough_functions(s: float, tol: float) -> float:
    """The tolerance of an error that is measured against the diagonal, and that meets the roughest functions."""
    return LEAST_MASS ** (1 - s) * tol


def facet_pair_tolerance(dim: int, s: float, tol: float) -> float:
    """The error that one pair of facets may add to an entry, once that is weighted by `crowding`."""
    share = FACET_PAIR_SHARE * (tol / LOOSEST_EWALD_TOL) ** FACET_PAIR_EXPONENT[dim]
    return share * _for_rough_functions(s, tol)


def least_cutoff(s: float, tol: float) -> float:
    """The r² up to which the short-range kernel is kept between any facets, however weak their charges are."""
    return -math.log(CUTOFF_SHARE * _for_rough_functions(s, tol))


def crowding(dim: int, sizes: np.ndarray) -> np.ndarray:
    """Times a facet's length, this is how much more its errors count beside a hat of that size, in units of the range.

    Small hats have more facets within the range, whose errors add up. On stretched cells they do so with one sign.
    """
    return np.minimum(sizes, LARGEST_SPARSE_SIZE) ** (-dim / 2) / sizes


def spreading_degrees(s: float, tol: float, squares: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """A rule of degree n − 1 errs by about (v / (w n))^(n/2) on the grid's waves, for a mean square edge v."""
    exponent = 2 * np.log(np.maximum(amplitudes / (SPREADING_SHARE * _for_rough_functions(s, tol)), math.e))
    n = exponent / 2
    for _ in range(_FIXED_POINT_STEPS):
        n = exponent / np.log1p(SPREADING_WIDTH * n / squares)
    return np.maximum(n, 1).astype(np.int32)
