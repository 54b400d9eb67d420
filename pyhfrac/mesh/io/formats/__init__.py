"""Readers of mesh files. Each returns `Contents`, or raises a `ValueError` that names the cause."""
