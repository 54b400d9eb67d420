"""Formulas in x, y, z, and t or u, or in r, as typed on the command line.

Python's parser gives the syntax tree, and the arithmetic in that tree is mapped to NumPy's functions. Nothing else in
it is accepted, and no part of it is run as code.
"""

import ast
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np
import scipy.special

from .._support import checks

Expression = Callable[[dict[str, np.ndarray]], np.ndarray]  # of the variables' values

_LONGEST = 10_000  # characters
_DEEPEST = 200  # nested operations
_AXES = ("x", "y", "z")
_CONSTANTS = {"pi": np.pi, "e": np.e}
_NUMPY = "sin cos tan sinh cosh tanh exp log log10 sqrt abs sign floor ceil hypot"
_FUNCTIONS: dict[str, np.ufunc] = {
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{start + name: getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2") for start in ("a", "arc")},
    **{"min": np.minimum, "max": np.maximum, "gamma": scipy.special.gamma, "erf": scipy.special.erf},
}
_OPERATORS: dict[type, np.ufunc] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.And: np.logical_and, ast.Or: np.logical_or, ast.Not: np.logical_not},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}


def parse(
    text: str, *, time: bool = False, solution: bool = False, place: Callable[[np.ndarray], np.ndarray] | None = None
) -> Callable[..., np.ndarray]:
    """The formula as a function of points of shape (n, d), and of t if `time` allows that and the formula uses it.

    With `solution`, it is a function of the points and of the values u, whose results need not be finite.
    `place` takes the points to the formula's coordinates. Those that they lack are zero; `^` is a power.
    """
    function, tree = _translated(text, (*_AXES, *"t" * time, *"u" * solution))
    timed = any(isinstance(node, ast.Name) and node.id == "t" for node in ast.walk(tree))

    def evaluate(points: np.ndarray, **further: np.ndarray) -> np.ndarray:
        variables = dict(zip(_AXES, [*points.T, *np.zeros((3, 1))], strict=False))
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(variables | further), len(points))

    if solution:
        return lambda points, u: evaluate(points if place is None else place(points), u=u)

    def formula(points: np.ndarray, t: float) -> np.ndarray:
        points = points if place is None else place(points)
        values = evaluate(points, t=np.array([t]))
        if not np.isfinite(values).all():
            where = checks.point_text(points[np.isfinite(values).argmin()], 6)
            when = f", t = {t:g}" if timed else ""
            raise ValueError(f"the formula {text!r} has no finite value at {where}{when}")
        return values

    return formula if timed else lambda points: formula(points, 0.0)


def parse_profile(text: str) -> Callable[[np.ndarray], np.ndarray]:
    """A formula in the distance r, as a function of an array of those."""
    function, _ = _translated(text, ("r",))
    return lambda radii: np.broadcast_to(function({"r": radii}), radii.shape)


def _translated(text: str, variables: tuple[str, ...]) -> tuple[Expression, ast.Expression]:
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    if len(source) > _LONGEST:
        raise ValueError(f"it is longer than {_LONGEST} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError) as error:
        raise ValueError("its syntax is wrong; write it as in 2*x^2 + sin(pi*y), or x > 0 and y > 0") from error
    except (RecursionError, MemoryError) as error:
        raise ValueError("it is nested too deeply") from error
    return _Translator(source, variables).visit(tree.body, 0), tree


def components(text: str) -> list[str]:
    """The parts of a text between its commas, except those within brackets. Brackets around all of it are dropped."""
    text = text.strip()
    depths = list(accumulate((character in "([") - (character in ")]") for character in text))
    if len(text) > 1 and text[0] in "([" and min(depths[:-1]) > 0:
        return components(text[1:-1])
    commas = [k for k, character in enumerate(text) if character == "," and depths[k] == 0]
    return [text[start + 1 : stop].strip() for start, stop in pairwise([-1, *commas, len(text)])]


class _Translator:
    """Turns a syntax tree into nested functions of the variables."""

    def __init__(self, source: str, variables: tuple[str, ...]) -> None:
        self._source = source
        self._variables = variables

    def visit(self, node: ast.expr, depth: int) -> Expression:
        if depth > _DEEPEST:
            raise ValueError("it is nested too deeply")

        def apply(operation: np.ufunc, *operands: ast.expr) -> Expression:
            parts = [self.visit(operand, depth + 1) for operand in operands]
            return lambda variables: operation(*[part(variables) for part in parts]).astype(float)

        match node:
            case ast.Constant(value=int() | float() as value):
                return _constant(value if value < 1e308 else np.inf)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _constant(_CONSTANTS[name])
            case ast.Name(id=name) if name in self._variables:
                return lambda variables: variables[name]
            case ast.Name(id=name):
                raise ValueError(f"{name!r} is none of {', '.join([*self._variables, *_CONSTANTS])}")
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.operand)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.left, node.right)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
                raise ValueError("conditions are joined by the words and, or and not, as in x > 0 and y > 0")
            case ast.BoolOp(op=op, values=[first, *rest]):
                return apply(_OPERATORS[type(op)], first, ast.BoolOp(op, rest) if rest[1:] else rest[0])
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [self.visit(side, depth + 1) for side in (node.left, *node.comparators)]
                return _chain([_OPERATORS[type(op)] for op in ops], sides)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in _FUNCTIONS:
                    raise ValueError(f"{name!r} is none of the functions {', '.join(_FUNCTIONS)}")
                if len(node.args) != _FUNCTIONS[name].nin:
                    wanted = "one argument" if _FUNCTIONS[name].nin == 1 else "two arguments"
                    raise ValueError(f"{name} takes {wanted}")
                return apply(_FUNCTIONS[name], *node.args)
        raise ValueError(f"{ast.get_source_segment(self._source, node)!r} is not arithmetic")


def _constant(value: float) -> Expression:
    return lambda variables: np.array([value], float)


def _chain(comparisons: list[np.ufunc], sides: list[Expression]) -> Expression:
    """The expression that is 1 where all of a < b < ... hold, and 0 elsewhere."""

    def holds(variables: dict[str, np.ndarray]) -> np.ndarray:
        pairs = pairwise(side(variables) for side in sides)
        return reduce(np.multiply, (test(*pair) for test, pair in zip(comparisons, pairs, strict=True)), np.ones(1))

    return holds
