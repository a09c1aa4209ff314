"""Take the calls of s() and iid() out of a formula. Nothing in them is run here."""

import ast
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from lgcp_spde._util.errors import InputError
from lgcp_spde.latent.formula.nesting import groupings
from lgcp_spde.mean.spelling import expression_in_python, masked
from lgcp_spde.mean.variables import as_factor
from lgcp_spde.parameters.priors import LogNormal, PCSigma

_OPTIONS = {"s": ("by", "k", "period", "sigma"), "iid": ("by", "sigma")}
_PRIORS = {"PCSigma": PCSigma, "LogNormal": LogNormal}
_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_CALL = r"(?<![\w.])(s|iid)\s*\("


class Call(NamedTuple):
    """`variable` and `by` are expressions. `options` has the values of the other arguments."""

    function: str
    variable: str
    by: str | None
    options: dict[str, Any]

    @property
    def name(self) -> str:
        """The call, without the options that do not tell it from another."""
        period = self.options.get("period")
        arguments = [self.variable]
        arguments += [f"period={period:.10g}"] if isinstance(period, int | float) else []
        arguments += [f"by={self.by}"] if self.by else []
        return f"{self.function}({', '.join(arguments)})"

    @property
    def category(self) -> str:
        """`by`, as a factor of a formula."""
        return f"C({self.by})"

    @property
    def fixed_terms(self) -> list[str]:
        """What a smooth leaves to the mean: its straight line, and the height of each level."""
        if self.function != "s":
            return []
        line = [] if self.options.get("period") else [as_factor(self.variable)]
        return [self.category, *(f"{self.category}:{each}" for each in line)] if self.by else line


def has_calls(formula: str) -> bool:
    return bool(re.search(_CALL, re.sub(_QUOTED, "", formula)))


def split_formula(formula: Any) -> tuple[Any, list[Call]]:
    """The formula of the fixed terms, and the calls.

    >>> fixed, calls = split_formula("1 + s(x / 2, k=8) + y + iid(plot)")
    >>> fixed, [call.name for call in calls]
    ('1 + y + I(x / 2)', ['s(x / 2)', 'iid(plot)'])
    """
    if not (isinstance(formula, str) and has_calls(formula)):
        return formula, []
    pieces = list(_pieces(formula))
    calls = _expanded([read_call(text, sign) for sign, text in pieces if has_calls(text)])
    kept = [(sign, text) for sign, text in pieces if not has_calls(text)]
    added = [term for call in calls for term in call.fixed_terms]
    for call in calls:  # a category that is there already must not come twice
        if call.function == "s" and ("+", call.by) in kept:
            added = [term.replace(call.category, str(call.by)) for term in added]
    kept += [("+", term) for term in dict.fromkeys(added) if ("+", term) not in kept]
    if not kept or kept[0][0] == "-":
        kept.insert(0, ("+", "1"))
    return " ".join(f"{sign} {text}" for sign, text in kept)[2:], calls


def with_count(formula: str, name: str, count: int) -> str:
    """The formula, in which the smooth of that `name` has that many splines unless it says.

    >>> with_count("1 + s(x) + s(y, k=8)", "s(x)", 40)
    '1 + s(x, k=40) + s(y, k=8)'
    """
    for _, text in _pieces(formula):
        if has_calls(text) and (call := read_call(text)).name == name and "k" not in call.options:
            return formula.replace(text, f"{text[:-1].rstrip(', ')}, k={count})")
    return formula


def _expanded(written: list[Call]) -> list[Call]:
    """iid(site/plot) is iid(site) + iid(site:plot), less any that is there already."""
    calls: list[Call] = []
    for call in written:
        groups = groupings(call.variable) if call.function == "iid" else [call.variable]
        for group in groups:
            part = call._replace(variable=group)
            if len(groups) == 1 or part.name not in [other.name for other in (*written, *calls)]:
                calls.append(part)
    return calls


def _pieces(formula: str) -> Iterator[tuple[str, str]]:
    """The parts between the outermost signs, each with its sign."""
    depth = 0
    first = 0
    sign = "+"
    for place, character in enumerate(masked(formula) + "+"):
        depth += (character in "([{") - (character in ")]}")
        if character in "+-" and (depth == 0 or place == len(formula)):
            if text := formula[first:place].strip():
                yield sign, text
            sign = character
            first = place + 1


def _without_colons(text: str) -> str:
    """Python has no operator for the colon of iid(site:plot), so @ stands in while it is read."""
    return re.sub(f"({_QUOTED})|:", lambda match: match[1] or "@", text)


def read_call(text: str, sign: str = "+") -> Call:
    try:
        call = ast.parse(f"({expression_in_python(_without_colons(text))})", mode="eval").body
    except (SyntaxError, ValueError):
        call = ast.Constant(None)
    function = getattr(getattr(call, "func", None), "id", None)
    if not (isinstance(call, ast.Call) and function in _OPTIONS and sign == "+"):
        raise InputError(
            f"Cannot read {text!r}. Add s() and iid() to the formula as terms of their own, with "
            "plain names in them. For a smooth in each category write s(x, by=category), and for "
            "random slopes iid(group, by=x)."
        )
    if len(call.args) != 1 or isinstance(call.args[0], ast.Constant):
        raise InputError(
            f"{text!r} must have one variable, without quotes, and then options by name. For a "
            "surface in x and y, give the model field=Matern()."
        )
    given = {keyword.arg: keyword.value for keyword in call.keywords}
    if unknown := [name for name in given if name not in _OPTIONS[function]]:
        known = ", ".join(_OPTIONS[function])
        raise InputError(f"{text!r} has the option {unknown[0]}. {function}() takes {known}.")
    by = given.pop("by", None)
    if isinstance(by, ast.Constant) and str(by.value).isidentifier():
        by = ast.Name(str(by.value))
    options = {str(name): _constant(text, value) for name, value in given.items()}
    variable = ast.unparse(call.args[0]).replace(" @ ", ":")
    by_text = ast.unparse(by).replace(" @ ", ":") if by else None
    several = function == "s" and by_text and len(groupings(by_text)) > 1
    crossed = [by_text or "", variable if function == "s" else ""]
    if several or any(":" in masked(each) for each in crossed):
        raise InputError(
            f"In {text!r}, only the group of iid() may be nested or crossed. Make one column of "
            "the combinations, or for arithmetic, use I()."
        )
    return Call(function, variable, by_text, options)


def _constant(text: str, node: ast.expr) -> Any:
    """A number, a product or ratio of numbers, or a prior."""
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
            return -value
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div() as operation, right=right):
            one, other = _constant(text, left), _constant(text, right)
            if isinstance(one, int | float) and isinstance(other, int | float) and other:
                return one * other if isinstance(operation, ast.Mult) else one / other
        case ast.Call(func=function, args=[first, second], keywords=[]):
            if prior := _PRIORS.get(ast.unparse(function).rpartition(".")[2]):
                return prior(_constant(text, first), _constant(text, second))
    raise InputError(
        f"In {text!r}, {ast.unparse(node)} must be a number, or for sigma a prior such as "
        "PCSigma(1, 0.05)."
    )
