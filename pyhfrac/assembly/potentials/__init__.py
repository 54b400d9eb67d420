"""Potentials at points: the values of (−Δ)^s u, and the load of data outside the mesh."""
