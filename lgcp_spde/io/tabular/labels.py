"""Labels that look like numbers, such as 007, long ids, and the stations 1.1 and 1.10."""

import re
from typing import Any

import pandas as pd

from lgcp_spde._util.arrays import Floats

#: A number that would lose a digit.
PADDED_OR_LONG = r"\+?0\d|[-+]?\d{16,}$"
_NUMBERED = r"[1-9]\d*\.[1-9]\d*"  # as the sections of a book are
_THINGS = "station|stn|site|plot|subplot|quadrat|transect|line|stop|point|trap|haul|tow|well|block"
_THINGS += "|sample|sequence|subject|patient|tree|nest|tag|group|region|district|zone|tract|unit"
_NAME = rf"(?i:({_THINGS})s?([ _.]?(id|no|nr|num|number))?\.?)"
_NAME += r"|(?i:(.*[ _.])?(id|code|label|name))|.*[a-z]I[Dd]"


def _names_labels(name: Any) -> bool:
    return re.fullmatch(_NAME, str(name)) is not None


def may_be_labels(name: Any, head: Any) -> bool:
    """Whether a column must be seen whole, as text, to tell. `head` has its first cells."""
    if _names_labels(name):
        return any(re.search("[.eEdD]", cell) for cell in head)
    return all(re.fullmatch(f"({_NUMBERED})?", cell) for cell in head)


def spelled_twice(texts: pd.Series, values: Floats) -> list[str]:
    """Two spellings of one number, such as 1.1 and 1.10, or none. 1 and 1.0 count as one."""
    distinct = pd.Series(values, texts.to_numpy(object)).dropna()
    distinct = distinct[~distinct.index.duplicated()]
    distinct = distinct[distinct.duplicated(keep=False)]
    distinct = distinct[~distinct.index.str.replace(r"^\+|[.,]0*$", "", regex=True).duplicated()]
    twice = distinct[distinct.duplicated(keep=False)].sort_values(kind="stable")
    return list(twice.index[:2])


def are_labels(name: Any, texts: pd.Series) -> bool:
    """For a column that spells a number in two ways, as measurements from two sources may.

    Labels are known by the column's name, or by being counted off: 1.10 follows 1.9, and there is
    no 1.05 or 2.0.
    """
    if _names_labels(name):
        return True
    distinct = set(texts)
    if not all(re.fullmatch(_NUMBERED, text) for text in distinct):
        return False
    tenths = [text[:-2] for text in distinct if text.endswith(".10") and text[:-1] in distinct]
    repeated = len(texts) >= 2 * len(distinct)
    return any(repeated or f"{stem}9" in distinct for stem in tenths)
