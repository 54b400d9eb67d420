"""The sizes of the kernels' tables. They stand in the C headers alone, and Python reads them here."""

from libc.stdint cimport uint64_t

cdef extern from "hats.h":
    enum:
        c_max_gauss "MAX_GAUSS"
        c_max_terms "MAX_TERMS"
        c_table_bits "TABLE_BITS"
        c_taylor_width "TAYLOR_WIDTH"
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
        c_most_rule_points "MOST_RULE_POINTS"
        c_rule_padding "RULE_PADDING"
        c_single_octaves "SINGLE_OCTAVES"
        c_single_terms "SINGLE_TERMS"

cdef extern from "radial/radial.h":
    enum:
        c_most_corners "MOST_CORNERS"
        c_most_products "MOST_PRODUCTS"

cdef extern from "solids/solids.h":
    enum:
        c_most_moments "MOST_MOMENTS"
        c_powers "POWERS"
        c_line_powers "LINE_POWERS"
        c_most_steps "MOST_STEPS"
        c_line_terms "LINE_TERMS"
        c_panel_points "PANEL_POINTS"
        c_panel_grades "PANEL_GRADES"
        c_panel_ellipses "PANEL_ELLIPSES"
        c_panel_bits "PANEL_BITS"

MOST_CORNERS = c_most_corners
MOST_PRODUCTS = c_most_products
TAYLOR_WIDTH = c_taylor_width
MAX_Q = c_max_q
MEANS_WIDTH = c_means_width
MAX_RULE_DEGREE = c_max_rule_degree
MOST_RULE_POINTS = c_most_rule_points
RULE_PADDING = c_rule_padding
SINGLE_OCTAVES = c_single_octaves
SINGLE_TERMS = c_single_terms
MOST_MOMENTS = c_most_moments
POWERS = c_powers
LINE_POWERS = c_line_powers
MOST_STEPS = c_most_steps
LINE_TERMS = c_line_terms
PANEL_POINTS = c_panel_points
PANEL_GRADES = c_panel_grades
PANEL_ELLIPSES = c_panel_ellipses
PANEL_BITS = c_panel_bits
MAX_GAUSS = c_max_gauss
MAX_TERMS = c_max_terms
MAX_DEGREE = c_max_degree
TABLE_BITS = c_table_bits
SCRAMBLE = c_scramble
REGISTER_TERMS = tuple([c_register_terms(tier) for tier in range(TIERS)])
