"""Which columns of a table make up the time: one column, a date and a clock, or a date's parts."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times import dates
from lgcp_spde._util.times.date_fields import CLOCK
from lgcp_spde._util.times.zones import SUFFIX
from lgcp_spde._util.validation import listing
from lgcp_spde.io.catalogue.places import UNIT
from lgcp_spde.io.catalogue.spans import has_spans
from lgcp_spde.io.tabular.table import Table, matching

TIME = f"(t|time|date|date[ _/]?time|timestamp|(origin|event)[ _]?(time|date))({UNIT}|{SUFFIX})"
#: The words that say that a time is the event's own, and not that of a report or a response.
_OWN = "occ|occurr?(ed|ence)|incident|event|origin|acq|obs|observ(ed|ations?)|crash|onset|sighting"
_OWN += "|detection|collection|sampl(e|ing)|start(ed)?|begin|local|utc|gmt|ut|of|day|on|at|the"
_KIND = "datetime|timestamp|date|time|clock|hhmm(ss)?|hours?|hrs?|string|iso|hh|mm|ss|y+|dd|dt|tm"
_PARTS = {
    "year": "(decimal[ _]?)?(year|yr|yyyy)",
    "month": "month|mon|mo",
    "day": "day|dy|dd",
    "day of the year": "doy|jday|yday|day[ _]?of[ _]?year",
    "hour": "hour|hr|hh",
    "minute": "minute|min|mn|mi",
    "second": "seconds?|sec|ss",
}
_COMPACT = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(\d{6})?"
_GLANCE = 200  # rows
_LONGEST_CLOCK = 40  # characters


@dataclass
class TimeColumns:
    """`main` holds numbers or dates. Without it, `parts` names the year, the month and so on.

    With a `main`, a `clock` or the `parts` of one give its dates their time of day.
    """

    main: Any = None
    clock: Any = None
    parts: dict[str, Any] = field(default_factory=dict)

    @property
    def names(self) -> list[Any]:
        return [k for k in (self.main, *self.parts.values(), self.clock) if k is not None]


def time_columns(table: Table, given: Any, clock: Any) -> TimeColumns:
    """`clock` names the time of day, or is False for none. Without it, one is only proposed here:
    whether the dates lack a time of their own is seen when they are read."""
    if isinstance(given, str) and "," in given and not matching(table.names, given, ""):
        given = given.split(",")
    if isinstance(given, list | tuple):
        columns = _listed(table, given)
    else:
        columns = TimeColumns(main=_main(table, given))
        if columns.main is None:
            columns.parts = _parts(table)
    if clock is False or not columns.names:
        return columns
    if clock is not None:
        columns.clock = table.find(clock, "", "clock")
    elif not (columns.clock is not None or "hour" in columns.parts):
        columns.clock = _clock_for(table, columns)
        if columns.clock is None and columns.main is not None and given_dates(table, columns.main):
            columns.parts = _leading(_named_parts(table), ["hour", "minute", "second"])
    return columns


def _listed(table: Table, given: Any) -> TimeColumns:
    """A date and its clock, or the year and as many further parts as there are."""
    names = [table.find(each, "", "t") for each in given]
    if len(names) == 1 or (len(names) == 2 and given_dates(table, names[0])):
        return TimeColumns(*names)
    order = [part for part in _PARTS if part != "day of the year"]
    if not 2 <= len(names) <= len(order):
        raise InputError(f"t must list a date and its clock, or the first few of {order}.")
    return TimeColumns(parts=dict(zip(order, names, strict=False)))


def _main(table: Table, given: Any) -> Any:
    if given is not None:
        return table.find(given, TIME, "t")
    usual = matching(table.names, None, TIME)
    if "t" in usual:
        return table.find("t", "", "t")
    if "T" in usual:
        # Among names that are not in capitals, and beside a date, T is more likely a temperature.
        dated = [name for name in usual if not name.isupper() and given_dates(table, name)]
        if not dated or {"X", "Y"} <= set(table.names):
            return table.find("T", "", "t")
        usual.remove("T")
    if len(usual) > 1 or _parts(table):
        usual = [name for name in usual if not is_clock(table, name)]
    elif usual and is_clock(table, usual[0]) and len(dated := _own_dates(table)) == 1:
        usual = dated
    if len(usual) > 1:
        return table.find(None, "|".join(map(re.escape, usual)), "t")
    if not usual and "day" not in _parts(table):
        usual = _own_dates(table)
        usual = [name for name in usual if re.search("(?i)time", name)] or usual
    return table.find(usual[0], "", "t") if len(usual) == 1 else None


def _own_dates(table: Table) -> list[str]:
    """The columns of dates whose names say that they are the event's."""
    return [
        name
        for name in dated_columns(table)
        if name.lower() == "month" or all(re.fullmatch(_OWN, word) for word in _stem(name))
    ]


def _stem(name: str) -> list[str]:
    """The words of a name, other than those for a date or a time.

    >>> _stem("DATE OCC"), _stem("eventTime"), _stem("HH:mm:SS.ss"), _stem("Time (JST)")
    (['occ'], ['event'], [], [])
    """
    name = re.sub(rf"[(\[].*|{SUFFIX}$", "", name, flags=re.IGNORECASE)
    words = re.findall("[a-z]+", re.sub("(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower())
    words = [re.sub("(?<=...)(date|time)$|^(date|time)(?=...)", "", word) or word for word in words]
    return [word for word in words if not re.fullmatch(_KIND, word)]


def _glance(table: Table, name: Any) -> pd.Series:
    """Some cells of a column, from all along it, that are not empty."""
    if table.names.count(str(name)) != 1:
        return pd.Series([], dtype=object)
    cells = table.cells.iloc[:, table.names.index(str(name))]
    if len(cells) > _GLANCE:
        starts = np.linspace(0, len(cells) - _GLANCE // 4, 4).astype(int)
        cells = pd.concat([cells.iloc[start : start + _GLANCE // 4] for start in starts])
    some = Table(cells.to_frame(0), table.source)
    return cells[~some.blank(0)]


def given_dates(table: Table, name: Any) -> bool:
    cells = _glance(table, name)
    return dates.is_dated(cells) or has_spans(cells)


def is_compact(cells: pd.Series) -> bool:
    """Whether all are like 20240131, with or without a time of day."""
    return len(cells) > 1 and all(re.fullmatch(_COMPACT, str(cell)) for cell in cells)


def dated_columns(table: Table) -> list[str]:
    named = matching(table.names, None, ".*(date|time|month|day|when|yy|occ|obs|_at|_on|_dt).*")
    return [k for k in named if given_dates(table, k) or is_compact(_glance(table, k))]


def is_clock(table: Table, name: Any) -> bool:
    """Whether a column holds times of day: as 14:05, or under a name that says so, as 1405."""
    cells = _glance(table, name)
    if cells.empty or cells.dtype.kind in "Mb" or len(str(cells.iloc[0])) > _LONGEST_CLOCK:
        return False
    if cells.dtype.kind == "m":
        within_a_day = cells.dt.total_seconds().between(0, 86400).all()
        return bool(within_a_day and re.search("(?i)time|clock", str(name)))
    if ":" not in str(cells.iloc[0]) and not re.search("(?i)time|hhmm|hour|clock", str(name)):
        return False
    texts = cells.astype(str).str.strip().str.lower()
    if texts.str.contains(":").all():
        return bool(np.mean([bool(re.fullmatch(CLOCK, text)) for text in texts]) > 0.5)
    texts = texts.str.removesuffix(".0")
    if not texts.str.isdecimal().all():
        return False
    if (texts.str.len() > 6).any() or not texts.map(str.isascii).all():
        return False
    numbers = texts.astype(int)
    long = (texts.str.len() > 4).any()
    minutes = numbers // 100 if long else numbers
    possible = (minutes <= 2400) & (minutes % 100 < 60) & (numbers % 100 < 60)
    return bool(possible.all() and ((texts.str.len() >= 4).any() or numbers.max() > 100))


def clocks_in(table: Table) -> list[str]:
    return [name for name in table.names if is_clock(table, name)]


def _clock_for(table: Table, columns: TimeColumns) -> Any:
    """The one whose name is the date's, as TIME OCC is DATE OCC's, or says it is the event's."""
    stem = _stem(str(columns.main)) if columns.main is not None else []
    clocks = [name for name in clocks_in(table) if name not in map(str, columns.names)]
    clocks = [name for name in clocks if not _is_brief(_glance(table, name))]
    found = [name for name in clocks if _stem(name) == stem]
    if not found and all(re.fullmatch(_OWN, word) for word in stem):
        found = [k for k in clocks if all(re.fullmatch(_OWN, word) for word in _stem(k))]
        others = [_stem(k) for k in dated_columns(table) if k != str(columns.main)]
        found = [name for name in found if _stem(name) not in others]
    return table.find(found[0], "", "clock") if len(found) == 1 else None


def _is_brief(clocks: pd.Series) -> bool:
    """Whether several are all under an hour, as durations are and times of day seldom."""
    if clocks.dtype.kind == "m":
        return len(clocks) >= 5 and bool(clocks.dt.total_seconds().max() < 3600)
    return len(clocks) >= 5 and bool(clocks.astype(str).str.match(r"\s*00?:\d\d(:\d\d)?\s*$").all())


def _named_parts(table: Table) -> dict[str, Any]:
    found = {}
    for part, pattern in _PARTS.items():
        names = matching(
            table.names, None, f"(event[ _]?|origin[ _]?)?({pattern})({UNIT}|{SUFFIX})"
        )
        if len(names) == 1 and not is_clock(table, names[0]):
            found[part] = table.find(names[0], "", part)
    # The same two letters stand for the month and then for the minute.
    spare = [table.find(name, "", "t") for name in matching(table.names, None, "mm")]
    for part in ("month", "minute"):
        if part not in found and spare:
            found[part] = spare.pop(0)
    return found


def _leading(found: dict[str, Any], order: list[str]) -> dict[str, Any]:
    count = next((k for k, part in enumerate(order) if part not in found), len(order))
    return {part: found[part] for part in order[:count]}


def _parts(table: Table) -> dict[str, Any]:
    """The year and what follows it without a gap. A year alone is a number, and not a date."""
    found = _named_parts(table)
    days = ["day of the year"] if "day" not in found and "day of the year" in found else None
    parts = _leading(found, ["year", *(days or ["month", "day"]), "hour", "minute", "second"])
    return parts if len(parts) > 1 and not given_dates(table, parts.get("month")) else {}


def name_unused_dates(table: Table) -> None:
    """For a table in which no time was found."""
    named = matching(table.names, None, f"{_PARTS['year']}|(.*[ _])?(date|time|datetime)([ _].*)?")
    if found := list(dict.fromkeys(dated_columns(table) + named)):
        table.warn(
            f"No column of {table.source} is used as the time, though {listing(found)} could be. "
            "Name it with t= (--t), or list the parts of the date."
        )
