import ast
import graphlib
import re

from cases import ROOT

PACKAGE = ROOT / "pyhfrac"
# A part imports only from itself, from its own layer and from those after it. Helpers start with an underscore.
LAYERS = [
    {"__main__", "cli", "install_h2tools"},
    {"__init__", "meshes", "studies", "comparison", "solver", "spectrum", "evolution"},
    {"distributed", "stepping", "exterior", "solution"},
    {"system"},
    {"laplacian", "iteration"},
    {"assembly", "_assemble"},
    {"mesh", "matrix"},
]


def modules():
    """What each module imports from the package."""
    paths = [path for suffix in ("py", "pyx") for path in PACKAGE.rglob(f"*.{suffix}")]
    known = {path.relative_to(PACKAGE).with_suffix("").parts: path for path in paths}
    graph = {}
    for name, path in known.items():
        lines = re.findall(r"^ *(from \.\S* c?import (?:\([^)]*\)|.*))", path.read_text(), re.MULTILINE)
        nodes = [ast.parse(line.replace(" cimport ", " import ")).body[0] for line in lines]
        bases = [(*name[: -node.level], *filter(None, (node.module or "").split("."))) for node in nodes]
        members = [(*base, alias.name) for base, node in zip(bases, nodes, strict=True) for alias in node.names]
        graph[name] = {*bases, *members} & known.keys()
    return graph


def test_imports_run_one_way():
    graph, depth = modules(), {part: k for k, layer in enumerate(LAYERS) for part in layer}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100  # it raises on a cycle
    for (part, *_), imported in graph.items():
        others = {other for other, *_ in imported}
        assert part in depth or part.startswith("_")
        assert all(depth.get(other, len(LAYERS)) >= depth.get(part, len(LAYERS)) for other in others), (part, others)
        assert not {"mesh", "matrix"} <= {part, *others} or part not in ("mesh", "matrix")


def test_each_extension_has_a_stub():
    assert {path.with_suffix(".pyi") for path in PACKAGE.rglob("*.pyx")} == set(PACKAGE.rglob("*.pyi"))
