"""Assembly on the unit disc, from the mesh to the matrix, beside PyNucleus at its defaults."""

import argparse

from common import HERE, compare, run_peer

import pyhfrac as hf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--pynucleus", metavar="PYTHON", help="an interpreter that has PyNucleus")
parser.add_argument("-s", type=float, default=0.7)
options = parser.parse_args()


def measure(name: str, ours: str, theirs: str) -> None:
    path = HERE / "meshes" / f"{name}.npz"
    mesh, peer = hf.read_mesh(path), None
    if options.pynucleus:
        peer = run_peer(options.pynucleus, HERE / "time_pynucleus.py", path, options.s, theirs)["seconds"]
    compare(f"{name}, {ours}", lambda: hf.FractionalLaplacian(mesh, options.s).assemble(ours, tol=1e-8), 5, peer)


measure("disc_4k", "dense", "dense")
measure("disc_16k", "h", "H2")
