"""What the compiler and the CPU offer."""

import os

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_max_threads() 1
    #endif
    #if defined(__x86_64__)
    #define cpu_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #else
    #define cpu_has_avx2() 0
    #endif
    """
    int omp_get_max_threads()
    bint cpu_has_avx2()


def openmp_threads():
    """OpenMP's thread count, or 1 in a build without it."""
    return omp_get_max_threads()


def select_avx2(bint wanted):
    """Turns the AVX2 kernels on, if the CPU has them, or off. Returns whether they are on."""
    global avx2
    avx2 = wanted and cpu_has_avx2()
    return avx2


def uses_avx2():
    return avx2


select_avx2(os.environ.get("PYHFRAC_SIMD") != "baseline")
