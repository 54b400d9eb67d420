"""Has no Python interface: see `_lowrank.pxd`."""
