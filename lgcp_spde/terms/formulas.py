"""Which formulas are safe to evaluate when they come from a file."""

import ast
from collections.abc import Collection

import numpy as np

_FUNCTIONS = {"I", "C", "bs", "cr", "cc", "poly", "center", "scale", "standardize"}
_FUNCTIONS |= {"log", "log2", "log10", "exp", "exp2", "exp10", "abs", "Treatment", "Sum"}
_FUNCTIONS |= {"steps", "rbf"}
_NUMPY = {name for name, item in vars(np).items() if isinstance(item, np.ufunc)}
_NUMPY |= {"pi", "where", "clip"}
_NODES = (
    *(ast.Expression, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple),
    *(ast.Call, ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load),
)


def is_arithmetic(formula: str, variables: Collection[str]) -> bool:
    """Whether a formula holds only its variables, arithmetic, and known mathematical functions.

    >>> is_arithmetic("1 + bs(t, df=4) + I(np.sin(x) > 0)", ["x", "t"])
    True
    >>> is_arithmetic("1 + I(np.load('a'))", ["x"])
    False
    """
    import formulaic

    def allowed(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute):
            return (
                isinstance(node.value, ast.Name) and node.value.id == "np" and node.attr in _NUMPY
            )
        if isinstance(node, ast.Name):
            return node.id in _FUNCTIONS or node.id in variables
        return isinstance(node, _NODES) and all(map(allowed, ast.iter_child_nodes(node)))

    try:
        factors = [factor for term in formulaic.Formula(formula) for factor in term.factors]
        code = [factor.expr for factor in factors if factor.eval_method.value == "python"]
        return all(allowed(ast.parse(text, mode="eval")) for text in code)
    except Exception:  # whatever cannot be parsed is not known to be safe
        return False
