"""Experiments on the inverse. The rank study is public here, and the comparison of formats in `pyhfrac.comparison`."""

from .plots import draw_reference
from .ranks import METHODS, Measurement, RankStudy, rank_study

__all__ = ["METHODS", "Measurement", "RankStudy", "draw_reference", "rank_study"]
