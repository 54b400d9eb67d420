"""The public path of the comparison of dense, H- and H²-matrices."""

from .studies.formats import Comparison, Row, compare_formats

__all__ = ["Comparison", "Row", "compare_formats"]
