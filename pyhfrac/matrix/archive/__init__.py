"""Matrices and factorizations in files."""
