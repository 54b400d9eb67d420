"""The built-in domains of `pyhfrac.meshes`."""
