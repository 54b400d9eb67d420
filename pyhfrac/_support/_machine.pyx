"""What the compiler, the C library and the CPU offer."""

import os

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_max_threads() 1
    #endif
    #ifdef __GLIBC__
    #include <malloc.h>
    #else
    #define malloc_trim(spare) 0
    #endif
    #if defined(__x86_64__)
    #define cpu_has_avx2() (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
    #define cpu_has_avx512() (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
    #else
    #define cpu_has_avx2() 0
    #define cpu_has_avx512() 0
    #endif
    """
    int omp_get_max_threads()
    int malloc_trim(size_t spare) nogil
    bint cpu_has_avx2()
    bint cpu_has_avx512()


def openmp_threads():
    """OpenMP's thread count, or 1 in a build without it."""
    return omp_get_max_threads()


def release_freed_memory():
    """Gives freed pages back to the system. By itself, glibc keeps all that lie below a block that is in use."""
    with nogil:
        malloc_trim(0)


def select_simd(widest):
    """Picks the widest kernels that the CPU has, up to "baseline" or "avx2" if `widest` says so."""
    global avx2, avx512
    avx2 = widest != "baseline" and cpu_has_avx2()
    avx512 = avx2 and widest != "avx2" and cpu_has_avx512()


def simd():
    return "avx512" if avx512 else "avx2" if avx2 else "baseline"


select_simd(os.environ.get("PYHFRAC_SIMD"))
