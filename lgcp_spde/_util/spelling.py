"""Text that looks the same is the same: a no-break space is a space, and é has one spelling."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")
_SPACE = re.compile("[\u00a0\u1680\u2000-\u200a\u202f\u205f\u3000]")


def plain_spaces(text: str) -> str:
    """With every kind of space as the usual one, and no invisible characters."""
    return _SPACE.sub(" ", _INVISIBLE.sub("", text))


def as_seen(text: Any) -> Any:
    """Text as it looks on a screen. Anything else comes back as it is.

    >>> as_seen(" sand\\xa0bank\\u200b")
    'sand bank'
    """
    if not isinstance(text, str):
        return text
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", plain_spaces(text)).strip()


def column_as_seen(column: pd.Series) -> pd.Series:
    """The same column, if it needs no change. Categories that look the same are merged."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = pd.Index([as_seen(name) for name in column.cat.categories])
        if names.tolist() == column.cat.categories.tolist():
            return column
        codes, merged = names.factorize()
        values = pd.Categorical.from_codes(
            np.append(codes, -1)[column.cat.codes], merged, column.cat.ordered
        )
        return pd.Series(values, column.index, name=column.name)
    if not pd.api.types.is_string_dtype(column.dtype):
        return column
    texts = (cell for cell in column.to_numpy(object) if isinstance(cell, str))
    if all(text.isascii() and text == text.strip() for text in texts):
        return column
    cells = [as_seen(cell) for cell in column.to_numpy(object)]
    return pd.Series(cells, column.index, column.dtype, column.name)
