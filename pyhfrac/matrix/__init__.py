"""Hierarchical matrices. This package knows boxes and entry callbacks, and nothing of meshes or of s."""
