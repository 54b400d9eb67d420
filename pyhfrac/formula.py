"""Formulas in x, y and z, as typed on the command line.

Python's parser gives the syntax tree, and the arithmetic in that tree is mapped to NumPy's functions. Nothing else in
it is accepted, and no part of it is run as code.
"""

import ast
import warnings
from collections.abc import Callable
from functools import reduce
from itertools import pairwise

import numpy as np
import scipy.special

Function = Callable[[np.ndarray], np.ndarray]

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
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
}


def parse(text: str) -> Function:
    """The formula as a function of points of shape (n, d). Coordinates beyond d are zero; `^` is a power."""
    source = " ".join(text.replace("^", "**").replace("−", "-").split())
    if len(source) > _LONGEST:
        raise ValueError(f"it is longer than {_LONGEST} characters")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError) as error:
        raise ValueError("its syntax is wrong; write it as in 2*x^2 + sin(pi*y)") from error
    except (RecursionError, MemoryError) as error:
        raise ValueError("it is nested too deeply") from error
    function = _Translator(source).visit(tree.body, 0)

    def formula(points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(points), len(points))
        if not np.isfinite(values).all():
            place = ", ".join(f"{x:.6g}" for x in points[np.isfinite(values).argmin()])
            raise ValueError(f"the formula {text!r} has no finite value at ({place})")
        return values

    return formula


class _Translator:
    def __init__(self, source: str) -> None:
        self._source = source

    def visit(self, node: ast.expr, depth: int) -> Function:
        if depth > _DEEPEST:
            raise ValueError("it is nested too deeply")

        def apply(operation: np.ufunc, *operands: ast.expr) -> Function:
            parts = [self.visit(operand, depth + 1) for operand in operands]
            return lambda points: operation(*[part(points) for part in parts]).astype(float)

        match node:
            case ast.Constant(value=int() | float() as value):
                return _constant(value if value < 1e308 else np.inf)
            case ast.Name(id=name) if name in _CONSTANTS:
                return _constant(_CONSTANTS[name])
            case ast.Name(id=name) if name in _AXES:
                axis = _AXES.index(name)
                return lambda points: points[:, axis] if axis < points.shape[1] else np.zeros(1)
            case ast.Name(id=name):
                raise ValueError(f"{name!r} is none of {', '.join([*_AXES, *_CONSTANTS])}")
            case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.operand)
            case ast.BinOp(op=op) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], node.left, node.right)
            case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
                sides = [self.visit(side, depth + 1) for side in (node.left, *node.comparators)]
                return _chain([_OPERATORS[type(op)] for op in ops], sides)
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                if name not in _FUNCTIONS:
                    raise ValueError(f"{name!r} is none of the functions {', '.join(_FUNCTIONS)}")
                if len(node.args) != _FUNCTIONS[name].nin:
                    raise ValueError(f"{name} takes {('one argument', 'two arguments')[_FUNCTIONS[name].nin - 1]}")
                return apply(_FUNCTIONS[name], *node.args)
        raise ValueError(f"{ast.get_source_segment(self._source, node)!r} is not arithmetic")


def _constant(value: float) -> Function:
    return lambda points: np.array([value], float)


def _chain(comparisons: list[np.ufunc], sides: list[Function]) -> Function:
    """1 where all of a < b < ... hold, else 0."""

    def holds(points: np.ndarray) -> np.ndarray:
        pairs = pairwise(side(points) for side in sides)
        return reduce(np.multiply, (test(*pair) for test, pair in zip(comparisons, pairs, strict=True)), np.ones(1))

    return holds
