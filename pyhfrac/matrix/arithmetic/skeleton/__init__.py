"""The factors of an H²-matrix, by strong recursive skeletonization. `factors.py` states the method."""
