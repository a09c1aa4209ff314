"""Nested and crossed groups in iid(), as lme4 has them."""

import re

from lgcp_spde.mean.spelling import masked

_AS_CATEGORY = r"(?<![\w.])(?:C|factor|as\.factor)\(([\w.]+)\)"
#: A number, or an operator that formulas lack.
_ARITHMETIC = r"(?<![\w.])[\d.]|//|\*\*|[-%<>=&|~]"


def _as_factor(brackets: re.Match[str]) -> str:
    """Arithmetic in brackets may be one of the groups, as in site / (t // 10)."""
    return f"I{brackets[0]}" if re.search(_ARITHMETIC, brackets[0]) else brackets[0]


def groupings(group: str) -> list[str]:
    """The groups that get a random effect each. Arithmetic, such as t // 10, is one group.

    >>> groupings("region / site / plot")
    ['region', 'region:site', 'region:site:plot']
    >>> groupings("site:(t // 10)"), groupings("100 * site + plot")
    (['site:(t // 10)'], ['100 * site + plot'])
    """
    import formulaic

    group = re.sub(_AS_CATEGORY, r"\1", group)
    bracketed = re.sub(r"(?<!\w)\([^()]*\)", _as_factor, group)
    outline = masked(bracketed)
    sums_of_calls = "_)" in outline and re.search(r"[+*]", outline)
    if sums_of_calls or re.search(_ARITHMETIC, outline) or not re.search(r"[/+*]", outline):
        return [group]
    return [str(term) for term in formulaic.Formula(f"0 + ({bracketed})")]
