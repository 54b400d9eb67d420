"""The tables for close pairs of tetrahedra, which `simd/solids/` reads."""
