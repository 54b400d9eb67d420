"""Each folder keeps to its floor, and the Python source stays plain."""

import ast
import graphlib
import re
from collections import Counter

import pytest
from cases import ROOT

PACKAGE = ROOT / "pyhfrac"
# A part imports only from itself and from the floors below its own. Parts on one floor know nothing of each other.
FLOORS = [
    {"__main__"},
    {"cli", "install_h2tools"},
    {"__init__"},
    {"comparison", "meshes"},  # public paths of names that live further down
    {"studies"},
    {"problems"},
    {"solvers"},
    {"operator"},
    {"assembly"},  # with `_assemble`
    {"kernels"},
    {"space"},
    {"mesh", "matrix"},
    {"_support", "_location"},
]
MATRIX_FLOORS = [
    {"archive"},
    {"arithmetic"},
    {"h2"},
    {"h"},
    {"trees", "small"},
    {"norms", "dense"},
    {"operators", "_source", "_table", "__init__"},
]
SOURCES = {path: path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}
TREES = {path: ast.parse(text) for path, text in SOURCES.items()}


def modules():
    """What each module imports from the package. A module is the tuple of its folders and its name."""
    paths = [path for suffix in ("py", "pyx", "pxd") for path in PACKAGE.rglob(f"*.{suffix}")]
    graph = {path.relative_to(PACKAGE).with_suffix("").parts: set() for path in paths}
    for path in paths:
        name = path.relative_to(PACKAGE).with_suffix("").parts
        for line in re.findall(r"^ *(from \.\S* c?import (?:\([^)]*\)|.*))", path.read_text(), re.MULTILINE):
            node = ast.parse(line.replace(" cimport ", " import ")).body[0]
            base = (*name[: -node.level], *filter(None, (node.module or "").split(".")))
            members = [(*base, alias.name) for alias in node.names]
            packages = [(*member, "__init__") for member in (base, *members) if member]
            graph[name] |= {base, *members, *packages} & graph.keys() - {name}
    return graph


def imports_upward(graph, floors):
    depth = {part: k for k, floor in enumerate(floors) for part in floor}
    assert {name[0] for name in graph} == depth.keys()
    pairs = [(name, other) for name, imported in graph.items() for other in imported if other[0] != name[0]]
    return [(name, other) for name, other in pairs if depth[other[0]] <= depth[name[0]]]


def test_imports_have_no_cycle():
    graph = {name: {other for other in others if other[-1] != "__init__"} for name, others in modules().items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_each_folder_keeps_to_its_floor():
    def placed(name):
        return ("assembly", *name) if name == ("_assemble",) else name

    graph = {placed(name): set(map(placed, imported)) for name, imported in modules().items()}
    assert imports_upward(graph, FLOORS) == []


def test_each_room_of_matrix_keeps_to_its_floor():
    inner = {
        name[1:]: {other[1:] for other in imported if other[0] == "matrix"}
        for name, imported in modules().items()
        if name[0] == "matrix"
    }
    assert imports_upward(inner, MATRIX_FLOORS) == []


def test_only_the_mesh_and_the_space_read_dofs():
    readers = {
        path.relative_to(PACKAGE).parts[0]
        for path, tree in TREES.items()
        if any(isinstance(node, ast.Attribute) and node.attr == "dofs" for node in ast.walk(tree))
    }
    assert readers == {"mesh", "space"}


def test_problems_do_no_linear_algebra_of_their_own():
    for name, imported in modules().items():
        if name[0] == "problems":
            assert not any(other[0] == "matrix" for other in imported), name
    for path in (PACKAGE / "problems").glob("*.py"):
        assert "linalg" not in SOURCES[path].replace("np.linalg.LinAlgError", ""), path


def test_each_extension_has_a_stub():
    assert {path.with_suffix(".pyi") for path in PACKAGE.rglob("*.pyx")} == set(PACKAGE.rglob("*.pyi"))


def parallel_assignments(tree):
    """Statements of the form `a, b = x, y`."""
    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Assign)]
    return [node for node in nodes if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)]


def calls_with_a_bare_boolean(tree):
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [call for call in calls if any(isinstance(getattr(given, "value", None), bool) for given in call.args)]


def foreign_private_names(tree):
    """Uses and imports of a name with an underscore that the module does not define. Extensions are not counted."""
    nodes = list(ast.walk(tree))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    own = {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    own |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    own |= {"_replace", "_asdict", "_fields"}  # which are public names of a named tuple
    own |= {path.stem for path in PACKAGE.rglob("_*")}
    names = [node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")]
    names += [alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names]
    return [name for name in names if name.startswith("_") and not name.startswith("__") and name not in own]


@pytest.mark.parametrize(
    ("find", "example", "most_in_1000_lines"),
    [
        (parallel_assignments, "a, b = x, y", 6),
        (calls_with_a_bare_boolean, "f(x, True)", 0.5),
        (foreign_private_names, "mesh._volumes", 2),
    ],
)
def test_source_is_plain(find, example, most_in_1000_lines):
    assert len(find(ast.parse(example))) == 1
    lines = sum(text.count("\n") for text in SOURCES.values())
    assert sum(len(find(tree)) for tree in TREES.values()) <= most_in_1000_lines * lines / 1000


def arithmetic_on_the_order(tree):
    """Operations and comparisons that have s, or the order of a kernel, as an operand."""

    def is_order(node):
        return re.fullmatch(r"(.*\.)?_?s|.*kernel\.(least_)?order", ast.unparse(node))

    nodes = [node for node in ast.walk(tree) if isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)]
    nodes = [node for node in nodes if not isinstance(getattr(node, "ops", [None])[0], ast.Is | ast.IsNot)]
    return [node for node in nodes if any(map(is_order, ast.iter_child_nodes(node)))]


def test_only_the_kernels_and_the_assembler_do_arithmetic_on_the_order():
    for example in "2 * s", "x ** -self._s", "operator.kernel.order < 1 / 2":
        assert arithmetic_on_the_order(ast.parse(example))
    # In `matrix/`, which can import no kernel, s is the column cluster of the literature.
    free = [PACKAGE / name for name in ("kernels", "assembly", "problems/adaptive", "matrix")]
    others = {path: tree for path, tree in TREES.items() if not any(map(path.is_relative_to, free))}
    assert [(path.name, ast.unparse(node)) for path in others for node in arithmetic_on_the_order(others[path])] == []


def branches_on_having_ranks(tree):
    tests = [node.test for node in ast.walk(tree) if isinstance(node, ast.If | ast.IfExp | ast.While)]
    tests += [node for node in ast.walk(tree) if isinstance(node, ast.BoolOp)]
    return [
        text
        for text in map(ast.unparse, tests)
        if re.search(r"\b_?(team|comm)\b(?![.,])|team\.size|\branks [=>]", text)
    ]


def test_only_the_team_asks_whether_there_are_ranks():
    for example in "if team: pass", "a = self._team and b", "n = 1 if team.size > 1 else 2", "if comm is None: pass":
        assert branches_on_having_ranks(ast.parse(example))
    askers = {path.relative_to(PACKAGE).as_posix() for path, tree in TREES.items() if branches_on_having_ranks(tree)}
    assert askers == {"solvers/distributed/team.py", "solvers/distributed/launch.py"}


def test_no_folder_but_the_readers_has_many_modules():
    sizes = Counter(name[:-1] for name in modules() if name[-1] != "__init__")
    assert [folder for folder, size in sizes.items() if size > 16] == [("mesh", "io", "formats")]


def test_no_two_classes_share_a_name():
    names = Counter(node.name for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
