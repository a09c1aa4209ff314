"""Cells that stand for a span of time: a month, a range of dates, or a year among full dates."""

import re

import pandas as pd

from lgcp_spde._util.times.date_fields import CLOCK, match
from lgcp_spde._util.times.dates import month_number

_MONTH = (
    r"(?P<year>\d{4})[-/ ](?P<month>\d\d?|[a-z]{3,9})|(?P<m>\d\d?|[a-z]{3,9})[-/, ]+(?P<y>\d{4})"
)
_BETWEEN = re.compile(r"\s*(?:/|--|\N{EN DASH}| to | - )\s*")
_LONGEST = 100  # characters


def _whole(text: str) -> tuple[str, str] | None:
    """The first and the last instant of a year, a month, a day or an instant."""
    if re.fullmatch(r"\d{4}", text):
        return f"{text}-01-01", f"{text}-12-31 24:00"
    if found := re.fullmatch(_MONTH, text):
        year = int(found["year"] or found["y"])
        name = found["month"] or found["m"]
        month = float(name) if name.isdecimal() else month_number(name)
        if not 1 <= month <= 12:
            return None
        years, following = divmod(int(month), 12)
        return f"{year:04}-{month:02.0f}-01", f"{year + years:04}-{following + 1:02}-01"
    if found := match(text):
        return text, text if found["hour"] else f"{text.removesuffix('z')} 24:00"
    return None


def span_of(text: str) -> tuple[str, str] | None:
    """Two texts that are full dates. A range includes its last day, whose start may be left out.

    >>> span_of("2021-12"), span_of("2021-03-15/17")
    (('2021-12-01', '2022-01-01'), ('2021-03-15', '2021-03-17 24:00'))
    """
    text = text.strip().lower()
    if len(text) > _LONGEST:
        return None
    if found := _whole(text):
        return found
    for mark in _BETWEEN.finditer(text):
        first = text[: mark.start()]
        last = text[mark.end() :]
        if re.fullmatch(r"\d{4}(-\d\d)+", first) and re.fullmatch(r"\d\d(-\d\d)?", last):
            last = first[: -len(last)] + last
        elif re.match(r"\d{4}-\d\d-\d\dt", first) and re.fullmatch(CLOCK, last):
            last = first[:11] + last
        if (start := _whole(first)) and (end := _whole(last)):
            return start[0], end[1]
    return None


def has_spans(cells: pd.Series) -> bool:
    """Whether any cell is a month or a range. Years alone are numbers."""
    if cells.dtype.kind != "O":
        return False
    texts = cells.astype(str)
    return any(
        span_of(text) for text in texts[pd.to_numeric(texts, errors="coerce").isna()].unique()
    )
