"""Meshes in files. `formats/` has the readers, and this folder makes a `Mesh` of what they find, or writes one."""
