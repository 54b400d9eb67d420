"""The sizes of the kernels' tables. They stand in the C headers alone, and Python reads them here."""

from libc.stdint cimport uint64_t

cdef extern from "hats.h":
    enum:
        c_max_gauss "MAX_GAUSS"
        c_max_terms "MAX_TERMS"
        c_table_bits "TABLE_BITS"
    const uint64_t c_scramble "SCRAMBLE"

cdef extern from "triangles/faces.h":
    enum:
        c_max_degree "MAX_DEGREE"
        TIERS
    int c_register_terms "REGISTER_TERMS"(int tier)

cdef extern from "cell_pairs/pairs.h":
    enum:
        c_max_q "MAX_Q"
        c_means_width "MEANS_WIDTH"
        c_max_rule_degree "MAX_RULE_DEGREE"

MAX_Q = c_max_q
MEANS_WIDTH = c_means_width
MAX_RULE_DEGREE = c_max_rule_degree
MAX_GAUSS = c_max_gauss
MAX_TERMS = c_max_terms
MAX_DEGREE = c_max_degree
TABLE_BITS = c_table_bits
SCRAMBLE = c_scramble
REGISTER_TERMS = tuple([c_register_terms(tier) for tier in range(TIERS)])
