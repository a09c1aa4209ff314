"""The times of a table's rows, from the columns that make them up."""

import re
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times import dates
from lgcp_spde._util.times.date_fields import DateFields
from lgcp_spde._util.times.zones import unclear_zone_in, zone_in
from lgcp_spde._util.validation import listing
from lgcp_spde.io.catalogue.spans import span_of
from lgcp_spde.io.catalogue.time_columns import TimeColumns, clocks_in, given_dates, is_compact
from lgcp_spde.io.tabular.table import Table

_DAY = 86400
#: For each kind of count, its seconds, and the days from its zero to 1970.
EPOCHS = {
    "seconds": (1.0, 0.0),
    "milliseconds": (1e-3, 0.0),
    "microseconds": (1e-6, 0.0),
    "nanoseconds": (1e-9, 0.0),
    "days": (_DAY, 0.0),
    "excel": (_DAY, 25_569.0),
    "mjd": (_DAY, 40_587.0),
    "jd": (_DAY, 2_440_587.5),
}
_LIKELY = 3e8, 4e9  # seconds: from 1979 to 2096
_MOST = {"hour": 24, "minute": 60, "second": 61}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_SINCE_MIDNIGHT = {"secs": 1, "mins": 60, "hours": 3600}  # the units of R's difftime


@dataclass(frozen=True)
class TimeOptions:
    """`forced` says that the user named the clock."""

    day_first: bool | None = None
    zone: str | None = None
    epoch: str | None = None
    forced: bool = False


class Times(NamedTuple):
    """Each row's first and last instant. If they are `dated`, these are seconds since 1970."""

    low: Floats
    high: Floats
    dated: bool


def header_zone(table: Table, names: list[Any]) -> str | None:
    """The zone that the names of a time's columns give. A clock's comes before its date's."""
    for name in map(str, reversed(names)):
        unclear = unclear_zone_in(name)
        if unclear:
            table.warn(
                f"{unclear} in {name!r} of {table.source} fixes no one zone, so the times are "
                "taken as UTC. Give it with time_zone= (--time-zone), such as 'America/Chicago'."
            )
            return None
        if zone_in(name):
            return zone_in(name)
    return None


def read_times(table: Table, columns: TimeColumns, options: TimeOptions) -> Times:
    """`columns` loses any clock that is not used."""
    as_written = TimeOptions(options.day_first, None, options.epoch)
    has_clock = columns.clock is not None or "hour" in columns.parts
    if columns.main is None:
        low, high = _of_parts(table, columns.parts)
    else:
        found = column_times(table, columns.main, as_written if has_clock else options)
        if has_clock and not (found.dated and (found.low % _DAY == 0).all()):
            if options.forced:
                raise InputError(
                    f"{columns.main!r} of {table.source} does not hold bare dates, so a clock "
                    "cannot be added to it. Leave out clock, or give a column of dates as t."
                )
            columns.clock = None
            columns.parts = {}
            has_clock = False
            found = column_times(table, columns.main, options) if options.zone else found
        if not has_clock:
            return found
        low = found.low
        high = np.where(found.high > low, found.high, low + _DAY)
    return _with_time_of_day(table, columns, low, high, options.zone)


def column_times(table: Table, name: Any, options: TimeOptions, gaps: bool = False) -> Times:
    """Of one column. With `gaps`, an empty cell is NaN."""
    cells = table.cells[name]
    where = partial(table.where, name)
    if not given_dates(table, name):
        if options.epoch:
            scale, origin = EPOCHS[options.epoch]
            seconds = (table.numbers(name, gaps) - origin) * scale
            if options.epoch == "excel":  # a spreadsheet's clock is a local one
                seconds = dates.from_zone(seconds, np.isfinite(seconds), options.zone, where)
            return Times(seconds, seconds, True)
        if not is_compact(cells):
            numbers = table.numbers(name, gaps)
            _warn_if_epoch(table, name, numbers)
            return Times(numbers, numbers, False)
        table.warn(f"Column {name!r} of {table.source} is read as dates, such as {cells.iloc[0]}.")
    try:
        low = high = dates.to_seconds(cells, where, options.day_first, options.zone)
    except dates.NotDates:
        low, high = _of_spans(table, name, options)
    table.refuse(name, np.isnan(low) & (not gaps), "a date")
    return Times(low, high, True)


def _warn_if_epoch(table: Table, name: Any, numbers: Floats) -> None:
    if not np.isfinite(numbers).any():
        return
    ends = np.array([np.nanmin(numbers), np.nanmax(numbers)])
    for epoch, (scale, origin) in EPOCHS.items():
        seconds = (ends - origin) * scale
        named = re.search(epoch if "jd" in epoch else "date", str(name), re.IGNORECASE)
        if (
            (scale <= 1 or named)
            and epoch != "days"
            and _LIKELY[0] < seconds[0] <= seconds[1] < _LIKELY[1]
        ):
            first = dates.to_dates(seconds[0], "seconds")[0]
            table.warn(
                f"Column {name!r} of {table.source} is kept as plain numbers. If they count from "
                f"an epoch, so that the first is {first:%Y-%m-%d}, "
                f"give epoch={epoch!r} (--epoch)."
            )
            return


def _of_spans(table: Table, name: Any, options: TimeOptions) -> tuple[Floats, Floats]:
    """Beside spans, a date with no time of day is its whole day."""
    cells = table.cells[name].astype(object).where(~table.blank(name), "").astype(str)
    fields = DateFields(cells)
    rows = fields.filled & ~fields.each("hour", bool)
    if fields.matched[fields.filled].all():
        rows[:] = False
    ends = np.tile(cells.to_numpy(object), (2, 1))
    codes, texts = pd.factorize(ends[0, rows])
    ends[:, rows] = np.array([span_of(k) or (k, k) for k in texts], object).reshape(-1, 2)[codes].T

    def where(bad: Any) -> str:
        return table.where(name, bad.reshape(2, -1).any(axis=0))

    seconds = dates.to_seconds(pd.Series(ends.ravel()), where, options.day_first, options.zone)
    low, high = seconds.reshape(2, -1)
    table.refuse(name, low > high, "a range that runs forwards")
    return low, high


def _of_parts(table: Table, parts: dict[str, Any]) -> tuple[Floats, Floats]:
    """Each row's day, or where that is empty or 0, its month or its year."""
    count = len(table.cells)
    table.settle_decimal([name for part, name in parts.items() if part in ("year", "second")])
    year = table.numbers(parts["year"])
    table.refuse(parts["year"], (year < 100) | (year > 9999), "a year of four digits")
    month = _months(table, parts["month"]) if "month" in parts else np.ones(count)
    name = parts.get("day", parts.get("day of the year"))
    day = np.full(count, np.nan) if name is None else table.numbers(name, gaps=True)
    has_month = month > 0
    has_day = has_month & (day > 0)
    if (year % 1).any() and "month" in parts:  # ZMAP's, which may be rounded up into the next
        year = np.where(has_month, np.round(year - (month - 0.5) / 12), np.floor(year))
    ones = np.ones(count)
    low = dates.days_since_1970(year, np.where(has_month, month, 1), ones)
    if "month" in parts:
        table.refuse(parts["month"], np.isnan(low) | (month % 1 > 0) | (month < 0), "a month")
    by_month = has_month & ("month" in parts)
    last = np.where(by_month, month, 12)
    end = dates.days_since_1970(year + last // 12, last % 12 + 1, ones)
    if name is not None:
        table.refuse(name, (day < 0) | (has_day & (low + day - 1 >= end)), "a day of that date")
    low = np.where(has_day, low + day - 1, low)
    exact = has_day & (day % 1 > 0)
    return _DAY * low, _DAY * np.where(exact, low, np.where(has_day, low + 1, end))


def _months(table: Table, name: Any) -> Floats:
    values, blank = table.parsed(name)
    words = np.isnan(values) & ~blank
    values = values.copy()
    values[words] = [dates.month_number(str(cell).strip(". ")) for cell in table.cells[name][words]]
    table.refuse(name, np.isnan(values) & ~blank, "a month")
    return values


def _with_time_of_day(
    table: Table, columns: TimeColumns, low: Floats, high: Floats, zone: str | None
) -> Times:
    """`low` and `high` bound each row's day, as it is written. One with no clock keeps them.
    If no row has a clock or a longer span, each is taken at its start, as any bare date is."""
    where = partial(table.where, columns.names[0])
    whole_day = high - low == _DAY
    exact = np.full(len(low), np.nan)
    if columns.clock is not None:
        exact = _with_clock(table, columns.clock, np.where(whole_day, low, np.nan), zone)
    elif "hour" in columns.parts:
        exact = np.where(whole_day, low + _seconds_of_parts(table, columns.parts), np.nan)
        exact = dates.from_zone(exact, np.isfinite(exact), zone, where)
    vague = np.isnan(exact)
    if vague.all() and (high - low <= _DAY).all():
        high = low
    low, high = (dates.from_zone(end, vague, zone, where) for end in (low, high))
    return Times(np.where(vague, low, exact), np.where(vague, high, exact), True)


def _with_clock(table: Table, name: Any, days: Floats, zone: str | None) -> Floats:
    """Each distinct clock is read once. 1405 is 14:05, and so is 140500 beside others like it."""
    cells = table.cells[name]
    if cells.dtype.kind == "m" or table.units.get(name) in _SINCE_MIDNIGHT:
        if cells.dtype.kind == "m":
            since = cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
        else:
            since = table.numbers(name, gaps=True) * _SINCE_MIDNIGHT[table.units[name]]
        table.refuse(name, (since < 0) | (since > _DAY), "a time of day")
        return dates.from_zone(days + since, np.isfinite(since), zone, partial(table.where, name))
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    clocks = Table(pd.DataFrame({name: distinct}), table.source)
    texts = pd.Series([str(each).strip() for each in distinct], dtype=object).mask(
        clocks.blank(name), ""
    )
    texts = texts.str.replace(r"^(\d+)\.0$", r"\1", regex=True)
    packed = texts.str.fullmatch(r"\d{1,6}")
    padded = texts.str.zfill(6 if (texts[packed].str.len() > 4).any() else 4)
    texts = texts.where(~packed, padded.str.replace(r"(\d\d)(?=\d)", r"\1:", regex=True))
    stamps = ("1970-01-01 " + texts).where(texts != "", "")
    try:
        seconds = dates.to_seconds(stamps, lambda bad: table.where(name, bad[codes]))
    except InputError as error:
        raise InputError(
            str(error).replace("1970-01-01 ", "").replace("a date", "a clock")
        ) from None
    fields = DateFields(stamps)
    local = ~(fields.each("zone", bool) | fields.each("sign", bool))
    return dates.from_zone(days + seconds[codes], local[codes], zone, partial(table.where, name))


def _seconds_of_parts(table: Table, parts: dict[str, Any]) -> Floats:
    """NaN where the hour is empty."""
    total = np.zeros(len(table.cells))
    for part in _SECONDS:
        if part in parts:
            table.settle_decimal([parts[part]])
            values = table.numbers(parts[part], gaps=True)
            table.refuse(parts[part], (values < 0) | (values > _MOST[part]), f"a possible {part}")
            total += _SECONDS[part] * (values if part == "hour" else np.nan_to_num(values))
    return total


def name_unused_clocks(table: Table, columns: TimeColumns, times: Times) -> None:
    """Dates that have a time of their own need none. Local midnights take two values in a year."""
    joined = columns.clock is not None or "hour" in columns.parts
    clocks = np.unique(times.low[:5000] % _DAY)
    bare = len(clocks) <= 2 and (len(clocks) < len(times.low) or not clocks.any())
    if not (times.dated and (joined or bare)):
        return
    unused = [name for name in clocks_in(table) if name not in map(str, columns.names)]
    if unused:
        used = (
            f"The time of day is from {columns.names[-1]!r}" if joined else "The dates have no time"
        )
        table.warn(
            f"{used}. {listing([repr(name) for name in unused])} of {table.source} may be a time "
            "of day, and is not used. To use one, give clock= (--clock)."
        )
