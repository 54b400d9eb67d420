"""Dense, H, H² and h2tools's mcbh on discs of growing size, for A and for its inverse."""

import argparse
import sys

import pyhfrac as hf
from pyhfrac.comparison import compare_formats

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=float, nargs="+", default=[0.05, 0.03, 0.018], help="edge lengths")
parser.add_argument("--csv", help="a file for the table")
parser.add_argument("--plot", default="formats.png")
options = parser.parse_args()

meshes = [hf.meshes.disc(h) for h in options.sizes]
comparison = compare_formats(meshes, s=0.7, tols=[1e-4, 1e-6, 1e-8], progress=sys.stderr.isatty())
print(comparison)
if options.csv:
    comparison.save_csv(options.csv)
comparison.plot().savefig(options.plot, dpi=110)
