"""Has no Python interface: see `_rotation.pxd`."""
