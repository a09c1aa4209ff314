"""Columns that an option names, in a file whose header is in another case."""

import re
from collections.abc import Iterable

import pandas as pd


def respelled(table: pd.DataFrame, options: Iterable[str | None]) -> pd.DataFrame:
    """The table, with a column DEPTH renamed if the options speak of depth, which it lacks.

    >>> list(respelled(pd.DataFrame(columns=["DEPTH", "S"]), ["1 + s(depth)"]))
    ['depth', 'S']
    """
    texts = [text for text in options if text]
    words = {word for text in texts for word in re.findall(r"\b\w+\b(?!\s*(?:\(|=(?!=)))", text)}
    words |= {part for text in texts for part in re.split("[,=`]", text)}
    names = {}
    for word in sorted(words - set(table.columns) - {"x", "y", "t"}):
        alike = [name for name in table.columns if str(name).lower() == word.lower()]
        if len(alike) == 1 and alike[0] not in {*words, "x", "y", "t"}:
            names[alike[0]] = word
    return table.rename(columns=names)
