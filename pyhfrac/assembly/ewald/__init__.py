"""A product with the matrix of hats by Ewald's method: a sparse part of short range, and the rest by FFTs on grids."""
