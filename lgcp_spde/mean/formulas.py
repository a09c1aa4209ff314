"""What a formula may do when it comes from a file.

A formula is Python, and people send each other saved fits. So a saved one is read as a syntax tree
first, and is run only if it can do nothing but arithmetic of a modest size:

- It calls only the functions listed here. A file's variables are values, and are never called.
- Arithmetic is on numbers, since Python would repeat a list or a text any number of times.
- It gives about as many columns as the fit has coefficients.
"""

import ast
import math
import operator
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_ELEMENTWISE = {"I", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
_SCALINGS = {"center", "scale", "standardize"}
_CONTRASTS = {"Treatment", "Sum"}
#: For each basis, the places and names of the arguments that set its number of columns.
_BASES: dict[str, tuple[int | str, ...]] = {
    "bs": (1, 2, 3, "df", "knots", "degree"),
    "cr": (1, 2, "df", "knots"),
    "cc": (1, 2, "df", "knots"),
    "ns": (1, 2, "df", "knots"),
    "poly": (1, "degree"),
    "rbf": (1, 3, "centres", "df"),
    "steps": (1, "cuts"),
}
_FUNCTIONS = {"C", *_ELEMENTWISE, *_SCALINGS, *_CONTRASTS, *_BASES}
_NUMPY = {
    name: item
    for name, item in vars(np).items()
    if name in ("where", "clip") or (isinstance(item, np.ufunc) and item.signature is None)
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_OPTIONS = ("a_min", "a_max", "min", "max", "base")  # of np.clip and log
_LARGEST_INTEGER = 2**62
_MOST_CHARACTERS = 100_000
_MOST_TERMS = 100_000


class Untrusted(Exception):
    """The message says what the formula does, such as "it calls print"."""


class OtherOperator(Untrusted):
    """The terms of such an operator are not counted."""


class TooManyTerms(Untrusted):
    """Its products and powers would take too long even to list."""


class _Value(NamedTuple):
    """What an expression gives: at most so many `columns` of the design, from `labels` or from
    numbers. If it uses no variable, `constant` holds it."""

    columns: float = 1
    labels: bool = False
    constant: Any = None


def namespace(own: Mapping[str, Any]) -> dict[str, Any]:
    """All that a saved formula can reach. `own` holds the package's own functions."""
    from formulaic.transforms import TRANSFORMS

    known = {**TRANSFORMS, "abs": abs, **own}
    allowed = {name: known[name] for name in _FUNCTIONS if name in known}
    return allowed | {"np": SimpleNamespace(pi=np.pi, **_NUMPY)}


def vet(formula: str, sample: pd.DataFrame, terms: int, functions: Mapping[str, Any]) -> None:
    """Raise `Untrusted` unless a formula with so many `terms` is safe to run on the `sample`.

    >>> sample = pd.DataFrame({"x": [1.0, 2.0], "print": [0, 0]})
    >>> vet("1 + bs(x, df=4) + I(np.sin(x) > 0)", sample, 6, {})
    >>> try:
    ...     vet("1 + I(print(x))", sample, 2, {})
    ... except Untrusted as error:
    ...     print(error)
    it calls print
    """
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    if len(formula) > _MOST_CHARACTERS:
        raise Untrusted("it is too long")
    reader = _Reader(sample, functions, terms)
    try:
        count_terms(DefaultFormulaParser().get_ast(formula))
        widths = [math.prod(map(reader.width, term.factors)) for term in formulaic.Formula(formula)]
    except Untrusted:
        raise
    except Exception:  # whatever cannot be parsed is not known to be safe
        raise Untrusted("it cannot be read") from None
    if sum(widths) > reader.most_columns:
        raise Untrusted("it asks for far more columns than the fit has")


def count_terms(node: Any) -> float:
    """A bound on the terms that a formula expands to, which grows fast with each * or **."""
    if not hasattr(node, "operator"):
        return 1.0
    counts = [count_terms(argument) for argument in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        count = max(counts[0], 2.0) ** min(int(node.args[1].token), 20)
    elif symbol == ":":
        count = math.prod(counts)
    elif symbol == "*":
        count = math.prod(counts) + sum(counts)
    elif symbol in ("+", "-", "/", "in"):
        count = sum(counts)
    else:
        raise OtherOperator(f"it uses the operator {symbol}")
    if count > _MOST_TERMS:
        raise TooManyTerms("it expands to too many terms")
    return count


class _Reader:
    """Works out what each expression gives, and refuses any that it does not know."""

    def __init__(self, sample: pd.DataFrame, functions: Mapping[str, Any], terms: int) -> None:
        # Contrasts drop a column of each category, so the bound is well above the count.
        self.most_columns = 8 * terms + 64
        self._sample = sample
        self._functions = functions

    def width(self, factor: Any) -> float:
        method = factor.eval_method.value
        if method == "literal":
            return 1
        if method == "lookup":
            return self._variable(factor.expr).columns
        if "`" in factor.expr:  # formulaic would rewrite the text after it was read here
            raise Untrusted("it has a backtick in an expression")
        return self._read(ast.parse(factor.expr, mode="eval").body).columns

    def _variable(self, name: str) -> _Value:
        if name not in self._sample:
            raise Untrusted(f"it uses {name}, which is not one of its variables")
        column = self._sample[name]
        if pd.api.types.is_numeric_dtype(column.dtype):
            return _Value()
        return _Value(len(column.astype("category").cat.categories), labels=True)

    def _read(self, node: ast.AST) -> _Value:
        value = self._value(node)
        if value.columns > self.most_columns and not value.labels:
            raise Untrusted("it asks for far more columns than the fit has")
        return value

    def _value(self, node: ast.AST) -> _Value:
        match node:
            case ast.Name(id=name):
                return self._variable(name)
            case ast.Constant(value=int() | float() as number):
                return _constant(number)
            case ast.Constant(value=str() as text):
                return _Value(labels=True, constant=text)
            case ast.Attribute(value=ast.Name(id="np"), attr="pi") if "np" not in self._sample:
                return _constant(np.pi)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                return self._apply(_OPERATORS[type(sign)], [left, right])
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
                return self._apply(_OPERATORS[type(sign)], [operand])
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                return self._compare(left, sign, right)
            case ast.Call():
                return self._call(node)
        raise Untrusted(f"it holds {ast.unparse(node)[:60]}")

    def _numbers(self, node: ast.AST) -> _Value:
        value = self._read(node)
        if value.labels:
            raise Untrusted("it does arithmetic on text")
        return value

    def _apply(self, function: Callable[..., Any], operands: list[ast.expr]) -> _Value:
        return _elementwise([self._numbers(operand) for operand in operands], function)

    def _compare(self, left: ast.expr, sign: ast.cmpop, right: ast.expr) -> _Value:
        """Only comparisons that give an array: Python's True is an integer without bound."""
        sides = [self._read(left), self._read(right)]
        on_arrays = not isinstance(sign, ast.In | ast.NotIn | ast.Is | ast.IsNot)
        if not on_arrays or all(side.constant is not None for side in sides):
            raise Untrusted("it has a comparison that is not made point by point")
        return _Value(max(1 if side.labels else side.columns for side in sides))

    def _call(self, node: ast.Call) -> _Value:
        name = ast.unparse(node.func)
        known = name.removeprefix("np.") in (_NUMPY if name.startswith("np.") else _FUNCTIONS)
        if not known or name.partition(".")[0] in self._sample:
            raise Untrusted(f"it calls {name[:60]}")
        arguments: dict[int | str, ast.expr] = dict(enumerate(node.args))
        for keyword in node.keywords:
            if not keyword.arg or keyword.arg.startswith("_"):
                raise Untrusted(f"it passes {name} a hidden argument")
            arguments[keyword.arg] = keyword.value
        if name.startswith("np.") or name in _ELEMENTWISE:
            return self._elementwise_call(name, arguments)
        if name in _CONTRASTS:
            for option in arguments.values():
                self._option(option)
            return _Value(labels=True, constant=name)
        data = arguments.pop(0)
        if name == "C":
            return self._category(data, list(arguments.values()))
        _refuse_quotes(node)
        sizes = {key: self._option(option) for key, option in arguments.items()}
        value = self._numbers(data)
        if value.constant is not None or name in _SCALINGS:
            return _elementwise([value], None)
        columns = 4 + sum(sizes.get(key, 0) for key in _BASES[name])
        if name == "steps":
            return _Value(value.columns * (columns - 3), labels=True)
        return _Value(value.columns * columns)

    def _elementwise_call(self, name: str, arguments: dict[int | str, ast.expr]) -> _Value:
        if any(isinstance(key, str) and key not in _OPTIONS for key in arguments):
            raise Untrusted(f"it passes {name} an option")
        if name == "np.clip":  # either bound may be None
            given = [node for node in arguments.values() if ast.unparse(node) != "None"]
            return _elementwise([self._numbers(node) for node in given], None)
        operands = list(arguments.values())
        values = [self._read(operand) for operand in operands]
        if name in ("I", "np.where") and any(value.labels for value in values):
            if any(value.columns > 1 and not value.labels for value in values):
                raise Untrusted("it mixes labels with a basis")
            if not all(value.labels for value in values[-2:]):
                raise Untrusted("it mixes labels with numbers")
            if values[0].constant is not None:
                raise Untrusted("it has a term that uses no variable")
            return _Value(sum(value.columns for value in values), labels=True)
        if any(value.labels for value in values):
            raise Untrusted("it does arithmetic on text")
        function = operator.pos if name == "I" else _NUMPY.get(name.removeprefix("np."))
        return _elementwise(values, abs if name == "abs" else function)

    def _category(self, data: ast.expr, options: list[ast.expr]) -> _Value:
        value = self._read(data)
        levels = value.columns
        if value.constant is not None:
            raise Untrusted("it has a term that uses no variable")
        if not value.labels:
            if value.columns > 1:
                raise Untrusted("it makes a category of a basis")
            code = compile(ast.Expression(data), "formula", "eval")
            names = {**self._functions, **self._sample}
            with np.errstate(all="ignore"):
                levels = len(np.unique(eval(code, {"__builtins__": {}}, names)))
        for option in options:
            if isinstance(option, ast.List | ast.Tuple):
                levels = max(levels, self._option(option))
            elif isinstance(option, ast.Call):
                self._read(option)
            elif ast.unparse(option) not in _CONTRASTS:
                self._option(option)
        return _Value(levels, labels=True)

    def _option(self, node: ast.expr) -> float:
        """The size of an argument that must be a constant, or a list of them."""
        if isinstance(node, ast.List | ast.Tuple):
            for element in node.elts:
                self._option(element)
            return len(node.elts)
        if isinstance(node, ast.Constant) and isinstance(node.value, str | None):
            return 0
        constant = self._numbers(node).constant
        if constant is None:
            raise Untrusted(f"its option {ast.unparse(node)[:60]} is not a constant")
        return abs(float(constant))


def _constant(number: Any) -> _Value:
    """Python's own integers have no largest value, and no bound on their memory."""
    if isinstance(number, complex) or (isinstance(number, int) and abs(number) > _LARGEST_INTEGER):
        raise Untrusted("it holds a number that is too large")
    return _Value(constant=number)


def _elementwise(operands: list[_Value], function: Callable[..., Any] | None) -> _Value:
    """The result of a `function` of numbers. Of constants, it must be known."""
    constants = [operand.constant for operand in operands]
    if any(constant is None for constant in constants):
        return _Value(max(operand.columns for operand in operands))
    if function is None:
        raise Untrusted("it has a term that uses no variable")
    if function is operator.pow:
        _ = float(constants[0]) ** float(constants[1])  # overflows, where integers would run on
    with np.errstate(all="ignore"):
        return _constant(function(*constants))


def _refuse_quotes(call: ast.Call) -> None:
    """formulaic pastes the text of a spline or a scaling into a string, and then runs that."""
    if any(mark in ast.unparse(call) for mark in '"\\'):
        raise Untrusted("it has a quotation mark in a text")
