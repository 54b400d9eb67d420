"""Simplex meshes: topology, built-in domains, files and pictures."""
