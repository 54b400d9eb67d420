"""Entries of any radial kernel, from the double integral itself. This shares no code with the library.

With z = y − x, and the correlation c(z) = ∫ φᵢ(x) φⱼ(x + z) dx, the form is

    a(φᵢ, φⱼ) = ∫ γ(|z|) (c(0) − (c(z) + c(−z)) / 2) dz.

On a lattice whose cubes are cut around their diagonal, a hat is a box spline. So c(z) = ∫ B(t) Π B(zₖ − t) dt, for the
hat B on (−1, 1). On a line, c is integrated for any polynomials on any cells.
"""

import itertools
import math

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.integrate import quad
from scipy.special import roots_jacobi

SPHERES = {1: 2, 2: 2 * math.pi, 3: 4 * math.pi}


def composite(edges, n):
    nodes, weights = leggauss(n)
    halves = np.diff(edges)[..., None] / 2
    points = np.asarray(edges)[..., :-1, None] + halves * (nodes + 1)
    shape = (*points.shape[:-2], points.shape[-2] * n)
    return points.reshape(shape), (halves * weights).reshape(shape)


def tail(profile, power, horizon, dim, radius):
    """∫ γ rᵈ⁻¹ dr from a radius on."""
    if radius >= horizon:
        return 0.0
    return quad(lambda r: profile(r) * r ** (dim - 1 - power), radius, horizon, epsabs=0, epsrel=1e-13, limit=500)[0]


def from_zero(second_difference, profile, power, dim, end):
    """∫ γ rᵈ⁻¹ S(r) dr from 0 to `end`, for an S that is r² times a polynomial there."""
    nodes, weights = roots_jacobi(12, 0, dim + 1 - power)
    r = end * (nodes + 1) / 2
    return (end / 2) ** (dim + 2 - power) * weights @ (profile(r) * second_difference(r) / r**2)


def lattice_correlation(z):
    result = np.zeros(len(z))
    near = (np.ptp(np.column_stack([z, result]), axis=1) < 2).nonzero()[0]
    z = z[near]
    knots = np.sort(np.column_stack([np.zeros(len(z)), z % 1, np.ones(len(z))]), axis=1)
    t, weights = composite(np.hstack([knots[:, :-1] - 1, knots]), 3)
    values = weights * (1 - np.abs(t))
    for coordinate in z.T:
        values *= np.maximum(1 - np.abs(coordinate[:, None] - t), 0)
    result[near] = values.sum(axis=1)
    return result


def directions(axis, angle, panels):
    """A rule on the unit vectors within an angle of an axis."""
    dim = len(axis)
    frame = np.linalg.qr(np.column_stack([axis, np.eye(dim)]))[0]
    frame *= np.sign(frame[:, 0] @ axis)
    if dim == 2:
        turns, weights = composite(np.linspace(-angle, angle, 2 * panels + 1), 3)
        return np.column_stack([np.cos(turns), np.sin(turns)]) @ frame.T, weights
    tilts, weights = composite(np.linspace(0, angle, panels + 1), 3)
    turns = np.linspace(0, 2 * np.pi, 6 * panels + 1, endpoint=False)[:, None]
    local = np.broadcast_arrays(np.cos(tilts), np.sin(tilts) * np.cos(turns), np.sin(tilts) * np.sin(turns))
    shares = np.tile(weights * np.sin(tilts) * 2 * np.pi / len(turns), len(turns))
    return np.reshape(local, (3, -1)).T @ frame.T, shares


def lattice_entry(offset, shear, profile, power, horizon, panels):
    """That of two hats `offset` apart, on the lattice that the matrix `shear` maps the integers to, in 2D or 3D."""
    dim = len(offset)
    corners = 2 * np.array(list(itertools.product((0, 1), repeat=dim))) @ shear.T
    support = np.linalg.norm(corners, axis=1).max()
    centre = shear @ offset
    distance = np.linalg.norm(centre)
    inverse = np.linalg.inv(shear)
    own = lattice_correlation(np.array([offset], float))[0]
    if distance > support:
        units, weights = directions(centre, math.asin(support / distance), panels)
    else:
        # The second difference is even, so half of all directions do.
        units, weights = directions(np.arange(1.0, dim + 1), math.pi / 2, panels)
    steps = units @ inverse.T

    def second_difference(radii):
        both = [lattice_correlation(offset + r * steps) + lattice_correlation(offset - r * steps) for r in radii]
        return (2 * own - np.array(both)) @ weights

    first = max(distance - support, 0.3 / np.abs(inverse).sum(axis=1).max())
    last = min(distance + support, horizon)
    total = SPHERES[dim] * own * tail(profile, power, horizon, dim, distance + support) if own else 0.0
    if distance <= support:
        total += from_zero(second_difference, profile, power, dim, min(first, horizon))
    if first < last:
        radii, shares = composite(np.geomspace(first, last, panels + 1), 3)
        total += shares * profile(radii) * radii ** (dim - 1 - power) @ second_difference(radii)
    return abs(np.linalg.det(shear)) * total


def line_entry(u, v, knots, profile, power, horizon):
    """a(u, v) for two functions of an array that are polynomials up to the degree 4 between some knots."""

    def second_difference(radii):
        """∫ (u(x + r) − u(x)) (v(x + r) − v(x)) dx."""
        x, weights = composite(np.sort(np.hstack([knots - radii[:, None], np.tile(knots, (len(radii), 1))])), 5)
        return (weights * (u(x + radii[:, None]) - u(x)) * (v(x + radii[:, None]) - v(x))).sum(axis=1)

    gaps = np.unique(np.minimum(np.abs(knots[:, None] - knots), horizon))[1:]
    edges = np.union1d(gaps, np.geomspace(gaps[0], gaps[-1], 40))
    radii, weights = composite(edges, 10)
    total = from_zero(second_difference, profile, power, 1, gaps[0])
    total += weights * profile(radii) * radii**-power @ second_difference(radii)
    return total + second_difference(gaps[-1:])[0] * tail(profile, power, horizon, 1, gaps[-1])
