"""Estimates of the true error, and the meshes that bring it below a given accuracy."""
