cdef bint avx2  # whether the kernels use AVX2 and FMA
