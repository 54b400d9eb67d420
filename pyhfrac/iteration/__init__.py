"""Conjugate gradients, and their preconditioner."""
