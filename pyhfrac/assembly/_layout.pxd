# Tables in NumPy arrays, as the kernels see them. The caller keeps the arrays.

from libc.stdint cimport int64_t

cdef extern from "tables.h" nogil:
    ctypedef struct Power:
        const double *values
        const double *series
        int64_t first
        double floor

    ctypedef struct Pieces:
        const double *rows
        int64_t first
        int bits
        double scale, low, high

    ctypedef struct TensorRules:
        const double *values
        const int64_t *start

    void *aligned(size_t)


cdef inline const void *address(array, dtype) except NULL:
    """The first value of an array, whose type and layout are checked."""
    if array.dtype != dtype or not array.flags.c_contiguous:
        raise TypeError(f"a table must be a contiguous array of {dtype}")
    return <const void *> <size_t> array.ctypes.data


cdef inline Power power(table) except *:
    return Power(<const double *> address(table.values, float), <const double *> address(table.series, float),
                 table.first, table.floor)


cdef inline TensorRules tensor_rules(rules) except *:
    return TensorRules(<const double *> address(rules.values, float), <const int64_t *> address(rules.start, "int64"))


cdef inline Pieces pieces(table) except *:
    return Pieces(<const double *> address(table.rows, float), table.first, table.bits, table.scale, table.low,
                  table.high)
