"""The tables that the assembler's kernels read."""
