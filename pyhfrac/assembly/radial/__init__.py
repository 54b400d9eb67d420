"""The tables for any radial kernel, in the place of those for a power."""
