"""Pieces of HTML. All text is escaped."""

from collections.abc import Iterable
from html import escape

import pandas as pd

from lgcp_spde._util.rounding import significant


def element(tag: str, text: str, identifier: str = "") -> str:
    return f"<{tag}{f' id={identifier!r}' * bool(identifier)}>{escape(text)}</{tag}>"


def bullets(texts: Iterable[str], identifier: str = "") -> str:
    items = "".join(element("li", text) for text in texts)
    return f"<ul{f' id={identifier!r}' * bool(identifier)}>{items}</ul>" if items else ""


def table(rows: pd.DataFrame, kind: str = "numbers") -> str:
    """Cells of `kind` "numbers" are kept on one line, and those of "words" wrap."""
    if rows.empty:
        return ""
    with pd.option_context("display.max_colwidth", None):
        body = rows.to_html(
            index=False, border=0, float_format=significant, na_rep="", justify="left"
        )
    return f'<div class="scroll {kind}">{body}</div>'
