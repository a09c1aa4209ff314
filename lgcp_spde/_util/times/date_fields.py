"""The fields of dates as people write them, before the order of day and month is settled."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats

CLOCK = (
    r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d?(?:[.,]\d+)?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]{1,4})?"
    r"\s*(?:(?P<sign>[-+])(?P<ahead>\d\d?):?(?P<past>\d\d)?)?(?:\s*(?:\[.*\]|\(.*\)|utc))?"
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    r"(?P<a>\d{4}|\d\d?|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ])\s*(?P<b>\d\d?|[a-z]{3,9})"
    rf"(?:st|nd|rd|th)?[-/., ]+(?P<c>\d{{4}}|\d\d?)(?:(?:t|_|,?\s+(?:at\s+)?){CLOCK}|z)?"
)
_LONGEST = 100  # characters


def match(text: str) -> re.Match[str] | None:
    """The groups a, b and c are the parts of the date, in the order written."""
    text = " ".join(text.lower().replace("\N{MINUS SIGN}", "-").split())
    if re.match(r"\d{8}", text):
        text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?=$|[t _]|\d{6}$)", r"\1-\2-\3t", text)
        text = re.sub(r"t[t _]?(\d\d)(\d\d)(\d\d)?(?![\d:])", r"t\1:\2:\3", text)
        text = re.sub(r"t$|:(?!\d)|(?<=t)[t _]", "", text)
    return _DATE.fullmatch(text)


class DateFields:
    """Each cell's fields, by the names of the pattern's groups.

    Attributes:
        filled: Which cells are not empty.
        matched: Which are written as a date.
    """

    def __init__(self, values: pd.Series) -> None:
        texts = values.astype(object).where(values.notna(), "").astype(str)
        self._codes, distinct = pd.factorize(texts.to_numpy(object))
        matches = [match(text[:_LONGEST]) for text in distinct]
        absent = ("",) * _DATE.groups
        fields = [found.groups("") if found else absent for found in matches]
        self._fields = np.array(fields, object).reshape(len(fields), _DATE.groups)
        self.filled = np.array([bool(text.strip()) for text in distinct], bool)[self._codes]
        self.matched = np.array([found is not None for found in matches], bool)[self._codes]

    def each(self, name: str, meaning: Callable[[str], Any]) -> Any:
        """The `meaning` of a field's text, which is "" if it is absent."""
        codes, distinct = pd.factorize(self._fields[:, _DATE.groupindex[name] - 1])
        return np.array([meaning(text) for text in distinct])[codes[self._codes]]

    def number(self, name: str) -> Floats:
        """NaN where the field is absent, or is a word."""
        numbers: Floats = self.each(
            name, lambda text: float(text.replace(",", ".")) if text[:1].isdigit() else np.nan
        )
        return numbers
