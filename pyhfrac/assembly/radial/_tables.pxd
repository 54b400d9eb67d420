# The tables of `simplices.py`, as the kernels see them. The caller keeps the arrays.

from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t

from .._layout cimport Pieces, address, pieces

cdef extern from "radial/radial.h" nogil:
    ctypedef struct Simplex:
        pass

    ctypedef struct Shelf:
        pass

    ctypedef struct Products:
        int64_t count
        const uint8_t *exponents
        const double *scales
        const uint16_t *sources
        const uint16_t *sweeps

    ctypedef struct Side:
        int corners, q, monomials
        const int32_t *factors
        const double *symmetric
        const int64_t *symmetric_places
        const Simplex *simplex
        const double *vertex_bits

    ctypedef struct Radial:
        int dim, vanishes, is_mild, kink_order
        Side *side
        Pieces kernel
        int64_t octaves
        const double *roughness
        double sharpness, horizon, jump_bits, kink_bits, prism_bits, most_pairs
        const double *jacobi
        Products *products


cdef inline void set_side(Side *side, tables) except *:
    side.corners = tables.corners
    side.monomials, side.q = tables.factors.shape
    side.factors = <const int32_t *> address(tables.factors, "int32")
    side.symmetric = <const double *> address(tables.symmetric.values, float)
    side.symmetric_places = <const int64_t *> address(tables.symmetric.places, "int64")
    side.simplex = <const Simplex *> address(tables.simplices, tables.simplices.dtype)
    side.vertex_bits = <const double *> address(tables.vertex_bits, float)


cdef inline void set_radial(Radial *radial, tables) except *:
    cdef Products *products
    integrand = tables.integrand
    radial.dim = tables.dim
    set_side(radial.side, tables.first)
    set_side(radial.side + 1, tables.second)
    radial.is_mild = tables.is_mild
    radial.kernel = pieces(integrand.kernel)
    radial.octaves = integrand.roughness.shape[2]
    radial.roughness = <const double *> address(integrand.roughness, float)
    radial.sharpness = integrand.sharpness
    radial.horizon = integrand.horizon
    radial.vanishes = integrand.vanishes
    radial.kink_order = integrand.kink_order
    radial.jump_bits = integrand.jump_bits
    radial.kink_bits = tables.kink_bits
    radial.prism_bits = tables.prism_bits
    radial.most_pairs = tables.most_pairs
    radial.jacobi = <const double *> address(tables.jacobi, float)
    for corners, table in tables.products.items():
        products = radial.products + <int> corners
        products.count = len(table.scales)
        products.exponents = <const uint8_t *> address(table.exponents, "uint8")
        products.scales = <const double *> address(table.scales, float)
        products.sources = <const uint16_t *> address(table.sources, "uint16")
        products.sweeps = <const uint16_t *> address(table.sweeps, "uint16")
