"""Conjugate gradients, their preconditioner, and their first guesses."""
