"""All the numbers of a text at once. Most are small integers, which need no general parser."""

from cpython.object cimport PyObject
from libc.stdint cimport int64_t

import numpy as np

cdef extern from "Python.h":
    # Unlike strtod, it does not depend on the locale.
    double PyOS_string_to_double(const char *, char **, PyObject *) except? -1.0

cdef enum:
    EXACT_DIGITS = 15  # in a double


cdef inline bint is_space(char letter) noexcept:
    return letter == c" " or c"\t" <= letter <= c"\r"


def numbers(bytes text):
    """The words of the text as floats. Raises `ValueError` if one is none."""
    cdef const char *place = text
    cdef const char *stop = place + len(text)
    cdef const char *word
    cdef int64_t integer
    cdef int64_t count = 0
    cdef double[::1] values = np.empty(len(text) // 2 + 1)
    # A bytes object ends in a zero, which stops each of these loops.
    while True:
        while is_space(place[0]):
            place += 1
        if place == stop:
            return np.array(values[:count])
        word = place
        integer = 0
        while c"0" <= place[0] <= c"9" and place - word < EXACT_DIGITS:
            integer = 10 * integer + (place[0] - c"0")
            place += 1
        if is_space(place[0]):
            values[count] = integer
        else:
            values[count] = PyOS_string_to_double(word, <char **> &place, NULL)
            if place != stop and not is_space(place[0]):
                raise ValueError("a word is not a number")
        count += 1
