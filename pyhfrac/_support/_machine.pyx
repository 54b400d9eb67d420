"""What the compiler, the C library and the CPU offer."""

import os
from array import array

from cython.parallel cimport prange

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_get_max_threads() 1
    #define omp_get_num_places() 0
    #define omp_get_place_num_procs(place) 0
    #define omp_get_place_proc_ids(place, ids) ((void) 0)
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
    int omp_get_num_places()
    int omp_get_place_num_procs(int place)
    void omp_get_place_proc_ids(int place, int *ids)
    int malloc_trim(size_t spare) nogil
    bint cpu_has_avx2()
    bint cpu_has_avx512()


def openmp_threads():
    """OpenMP's thread count, or 1 in a build without it."""
    return omp_get_max_threads()


def openmp_cores():
    """The cores of all the places that OpenMP binds threads to. Without `OMP_PROC_BIND` or its like, there are none."""
    cdef int[::1] ids
    cores = set()
    for place in range(omp_get_num_places()):
        ids = array("i", [0] * omp_get_place_num_procs(place))
        omp_get_place_proc_ids(place, &ids[0])
        cores.update(ids)
    return cores


def join_openmp():
    """Makes the calling thread known to OpenMP, which may bind it to a place, now and not later."""
    cdef int _
    for _ in prange(1, nogil=True, num_threads=1):
        pass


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
