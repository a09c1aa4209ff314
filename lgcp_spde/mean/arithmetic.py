"""Arithmetic on whole numbers and on true or false, as it is on paper.

In NumPy, whole numbers wrap round when they overflow, and True + True is True. So a formula's
sums, products and powers are rewritten as calls that have neither fault.
"""

import ast
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde.mean.spelling import parse

_LARGEST_EXACT = 2.0**53  # up to which a float holds every whole number
_OPERATORS = {
    ast.Add: "_add",
    ast.Sub: "_subtract",
    ast.Mult: "_multiply",
    ast.Pow: "_power",
    ast.USub: "_negative",
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "_add": operator.add,
    "_subtract": operator.sub,
    "_multiply": operator.mul,
    "_power": operator.pow,
    "_negative": operator.neg,
    "_square": np.square,
    "_reciprocal": np.reciprocal,
}


def _kind(value: Any) -> str:
    if isinstance(value, int):
        return "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _exactly(operation: Callable[..., Any], *operands: Any) -> Any:
    """In floats. A whole result of whole operands is whole again, to serve as a label or index."""
    reals = [
        operand.astype(float) if _kind(operand) in "biuf" and np.ndim(operand) else operand
        for operand in operands
    ]
    result = operation(*reals)
    if np.ndim(result) and all(_kind(operand) in "biu" for operand in operands):
        values = np.asarray(result)
        if ((np.abs(values) < _LARGEST_EXACT) & (values == values.round())).all():
            return result.astype(np.int64)
    return result


#: What a rewritten expression calls.
FUNCTIONS = {name: partial(_exactly, operation) for name, operation in _OPERATIONS.items()}


def widened(frame: pd.DataFrame) -> pd.DataFrame:
    """NumPy would take the log of an 8-bit column to three digits."""
    narrow = [
        name for name, kind in frame.dtypes.items() if kind.kind in "iu" and kind.itemsize < 8
    ]
    return frame.astype(dict.fromkeys(narrow, np.int64)) if narrow else frame


class _Rewriter(ast.NodeTransformer):
    def __init__(self, sample: pd.DataFrame) -> None:
        self._sample = sample

    def _as_call(self, node: ast.expr, name: str | None, operands: list[ast.expr]) -> ast.expr:
        """Arithmetic on constants alone stays as it is."""
        names = [part.id for part in ast.walk(node) if isinstance(part, ast.Name)]
        if name not in FUNCTIONS or not any(
            k.strip("`") in self._sample or k == "Q" for k in names
        ):
            return node
        return ast.Call(ast.Name(name), operands, [])

    def _is_logical(self, node: ast.expr) -> bool:
        column = self._sample.get(ast.unparse(node).strip("`"))
        return isinstance(node, ast.Compare) or _kind(column) == "b"

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.Pow) and all(map(self._is_logical, (node.left, node.right))):
            raise InputError(
                f"Both sides of {ast.unparse(node)} are true or false, and ^ is a power. For "
                "exclusive or, write !=."
            )
        self.generic_visit(node)
        return self._as_call(node, _OPERATORS.get(type(node.op)), [node.left, node.right])

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return self._as_call(node, _OPERATORS.get(type(node.op)), [node.operand])

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        module, _, function = ast.unparse(node.func).partition(".")
        if module != "np" or node.keywords:
            return node
        return self._as_call(node, f"_{function}", node.args)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """R's columns have names such as body.size, which is not the size of `body`."""
        name = ast.unparse(node)
        return ast.Name(f"`{name}`") if name in self._sample else self.generic_visit(node)


def exact_formula(formula: Any, sample: pd.DataFrame) -> tuple[Any, dict[str, str]]:
    """The parsed `formula` rewritten, and the former text of each factor that was changed.

    >>> import formulaic
    >>> formula = formulaic.Formula("bs(depth ** 2, df=2 + 3)")
    >>> exact_formula(formula, pd.DataFrame({"depth": [1]}))[1]
    {'bs(_power(depth, 2), df=2 + 3)': 'bs(depth ** 2, df=2 + 3)'}
    """
    from formulaic import SimpleFormula
    from formulaic.parser.types import Factor, Term

    shown = {}

    def rewritten(factor: Any) -> Any:
        if factor.eval_method.value != "python":
            return factor
        code = ast.unparse(_Rewriter(sample).visit(parse(factor.expr)))
        if code == factor.expr:
            return factor
        shown[code] = factor.expr
        return Factor(code, eval_method="python")

    terms = [Term(map(rewritten, term.factors)) for term in formula]
    return SimpleFormula(terms, _ordering="none"), shown
