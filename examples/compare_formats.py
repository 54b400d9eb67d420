"""Dense, H, H² and h2tools's mcbh on discs of growing size, for A and for its inverse, and the factors of H²."""

import argparse
import sys
from importlib.util import find_spec

import pyhfrac as hf
from pyhfrac.comparison import compare_formats

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--sizes", type=float, nargs="+", default=[0.05, 0.03, 0.018], help="edge lengths")
parser.add_argument("--csv", help="a file for the table")
parser.add_argument("--plot", default="formats.png")
options = parser.parse_args()

meshes = [hf.meshes.disc(h) for h in options.sizes]
formats = ["dense", "h", "h2", "skeleton", *["mcbh"] * bool(find_spec("h2tools"))]
comparison = compare_formats(meshes, 0.7, [1e-4, 1e-6, 1e-8], formats, progress=sys.stderr.isatty())
print(comparison)
if options.csv:
    comparison.save_csv(options.csv)
comparison.plot().savefig(options.plot, dpi=110)
