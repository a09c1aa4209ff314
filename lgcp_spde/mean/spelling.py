"""From a formula as R's users write it to the Python that means the same. Nothing is run here.

Python reads `^` as exclusive or, and binds `&` and `|` tighter than a comparison. Either would
give another model without a word.
"""

import ast
import re

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_FACTOR = r"(?P<factor>[\w.]+(\(_*\))?|\{_*\})"
_POWER = r"(?P<power>\s*(\^|\*\*)\s*(-?\s*[\w.]+(?![\w.(])|\([^()]*\)))"
#: What to write in place of R's spellings that are not taken, by a pattern that finds each.
_ADVICE = {
    r"(?<!\w)\(\s*[01][^()|]*\|": "Write (1 | g) as iid(g), and (0 + x | g) as iid(g, by=x).",
    r"(?<![\w.])(as\.)?factor\(": "Write factor(group) as C(group).",
    r"(?<![\w.])offset\(": "Give the offset to the model, as offset=.",
    r"(?<![\w.])c\(": "Write c(1, 2) as [1, 2].",
    r"\b(TRUE|FALSE)\b": "Write TRUE and FALSE as True and False.",
    r"(?<![\w.])ifelse\(": "Write ifelse as np.where.",
    r"(?<![\w.])(sqrt|sin|cos|floor|log1p)\(|(?<![\w.])pi\b": "Write np.sqrt, np.pi and so on.",
    r"%/?%": "Write %% as %, and %/% as //.",
}


def masked(text: str) -> str:
    """Of the same length, with what is in quotes, calls and braces blanked out.

    >>> masked("(a + `b c`):log(x + 1)")
    '(a + _____):log(_____)'
    """
    characters = list(re.sub(_QUOTED, lambda quoted: "_" * len(quoted[0]), text))
    depth = 0
    previous = " "
    for place, character in enumerate(characters):
        if depth:
            depth += (character in "([{") - (character in ")]}")
            if depth:
                characters[place] = "_"
        elif character in "[{" or (character == "(" and re.match(r"\w", previous)):
            depth = 1
        previous = character
    return "".join(characters)


def _replace(pattern: str, replacements: dict[str, str], text: str) -> str:
    """Each match of the `pattern` outside quotes, by its first character."""
    return re.sub(
        f"{_QUOTED}|{pattern}", lambda match: replacements.get(match[0][0], match[0]), text
    )


def parse(expression: str) -> ast.expr:
    """A name in backticks keeps them, so that `ast.unparse` gives it back."""
    names: dict[str, str] = {}

    def stand_in(quoted: re.Match[str]) -> str:
        if not quoted[0].startswith("`"):
            return quoted[0]
        name = f"_quoted_{len(names)}"
        names[name] = quoted[0]
        return name

    tree = ast.parse(f"({re.sub(_QUOTED, stand_in, expression)})", mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


class _Pointwise(ast.NodeTransformer):
    """`and` and `or` become the operators that act on arrays."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        result, *others = (self.visit(value) for value in node.values)
        for other in others:
            result = ast.BinOp(result, operator, other)
        return result

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Nobody raises one comparison to the power of another: that ^ was exclusive or."""
        self.generic_visit(node)
        logical = isinstance(node.left, ast.Compare) and isinstance(node.right, ast.Compare)
        if logical and isinstance(node.op, ast.Pow):
            node.op = ast.BitXor()
        return node


def _compares_constants(tree: ast.expr) -> bool:
    return any(
        not any(isinstance(part, ast.Name) for part in ast.walk(node))
        for node in ast.walk(tree)
        if isinstance(node, ast.Compare)
    )


def expression_in_python(expression: str) -> str:
    """One that cannot be read is left for whoever runs it to refuse.

    >>> [expression_in_python(k) for k in ("-2 * x^2", "x > 1 & y < 2", "flags & 4 == 0")]
    ['-2 * x ** 2', '(x > 1) & (y < 2)', 'flags & 4 == 0']
    """
    with_powers = _replace(r"\^", {"^": "**"}, expression)
    try:
        tree = parse(_replace(r"&&?|\|\|?", {"&": " and ", "|": " or "}, with_powers))
        if _compares_constants(tree):  # a test of bits, in Python's own order
            tree = parse(with_powers)
        return ast.unparse(_Pointwise().visit(tree))
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two: too deep
        return expression


def _with_brackets_wrapped(formula: str) -> str:
    """(x - 5)^2 has one variable, and so no interactions: it is arithmetic."""
    brackets = r"(?<!\w)\((?P<inside>([^()]|\(_*\))*)\)"
    for match in reversed(list(re.finditer(brackets + _POWER, masked(formula)))):
        factors = re.findall(r"(?<![\w.])[^\W\d][\w.]*(?:\(_*\))?|\{_*\}", match["inside"])
        if len(factors) == 1:
            start, end = match.span()
            formula = f"{formula[:start]}I({formula[start:end]}){formula[end:]}"
    return formula


def formula_in_python(formula: str) -> str:
    """The power of a sum of terms is still their interactions. That of one variable would be the
    variable itself, which nobody means.

    >>> formula_in_python("x^2 + log(y^2 + 1) + (a + b)^2")
    'I(x ** 2) + log(y ** 2 + 1) + (a + b)^2'
    """
    formula = _with_brackets_wrapped(formula)
    pieces = []
    end = 0
    for match in re.finditer(f"{_FACTOR}{_POWER}?", masked(formula)):
        factor = formula[slice(*match.span("factor"))]
        power = formula[match.end("factor") : match.end()]
        bare = f"({factor[1:-1]})" if factor.startswith("{") else factor
        if power and not factor.startswith("C("):
            text = expression_in_python(f"I({bare}{power})")
        elif factor.startswith("{"):
            text = f"{{{expression_in_python(bare)}}}"
        elif factor.endswith(")"):
            text = expression_in_python(factor) + power
        else:
            text = factor
        pieces += [formula[end : match.start()], text]
        end = match.end()
    return "".join([*pieces, formula[end:]])


def advice(formula: str) -> str:
    """For the end of an error's message."""
    bare = re.sub(_QUOTED, "", formula)
    return "".join(f" {remedy}" for pattern, remedy in _ADVICE.items() if re.search(pattern, bare))
