"""Dates as numbers. They count from 1970-01-01 00:00 UTC, so that all tables and windows agree."""

import datetime
import re
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.times.date_fields import DateFields, match
from lgcp_spde._util.times.zones import HOURS
from lgcp_spde._util.validation import listing

#: Seconds in each unit.
UNITS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
UNITS |= {"weeks": 7 * 86400, "years": 31_557_600}
ORIGIN = "1970-01-01T00:00:00+00:00"

_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:[0-5]\d(?::[0-5]\d(?:\.\d{1,6})?)?)?"
_DAYS_OR_YEARS = re.compile(r"(\d+\.?\d*)\s*(?:(d|days?)|y|years?)", re.IGNORECASE)
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {n[:k]: m for m, n in enumerate(_NAMES.split(), 1) for k in (3, 9)} | {"sept": 9}
Places = Callable[[Booleans], str]
Refuse = Callable[[Any, str], None]


class NotDates(InputError):
    """Some cells are not written as one date is."""


def is_dated(values: pd.Series) -> bool:
    """Whether a column holds dates, as objects or as text. Numbers are never dates."""
    if values.dtype.kind in "Mfiub":
        return values.dtype.kind == "M"
    some = values.iloc[:: len(values) // 1000 + 1].dropna()
    if any(isinstance(value, datetime.date | np.datetime64) for value in some):
        return True
    texts = some[pd.to_numeric(some, errors="coerce").isna()]
    return any(match(str(text)[:200]) for text in texts)


def to_seconds(
    values: pd.Series,
    where: Places,
    day_first: bool | None = None,
    zone: str | None = None,
) -> Floats:
    """Empty cells give NaN. `where` describes rows, and `zone` is that of dates without one.

    >>> times = pd.Series(["1970-01-01 24:00:00", "2 Jan 1970 1:00 am +01", "19700101T235960Z"])
    >>> to_seconds(times, str)
    array([86400., 86400., 86400.])
    """
    if values.dtype.kind == "M":
        return _of_instants(values, where, zone)
    if values.empty:
        return np.zeros(0)
    if (instants := _as_iso(values)) is not None:
        return _of_instants(instants, where, zone)
    fields = DateFields(values)

    def refuse(bad: Any, fault: str, kind: type[InputError] = InputError) -> None:
        if (bad := np.asarray(bad) & fields.filled).any():
            raise kind(f"{where(bad)}: {str(values[bad].iloc[0])!r:.80} {fault}")

    refuse(~fields.matched, "is not a date. Write it as in 2008-01-31 14:05:00.", NotDates)
    days = _days(fields, refuse, day_first)
    hour, minute, second, ahead, past = (
        np.nan_to_num(fields.number(name)) for name in ("hour", "minute", "second", "ahead", "past")
    )
    halved = fields.each("half", bool)
    late = (hour > 24) | ((hour == 24) & (minute + second > 0)) | (halved & (hour > 12))
    refuse(late | (minute > 59) | (second >= 61) | (ahead > 14) | (past > 59), "has no such time.")
    if halved.any():
        hour = np.where(
            halved, hour % 12 + fields.each("half", lambda half: 12 * (half == "p")), hour
        )
    hours = fields.each("zone", lambda name: HOURS.get(name, np.nan))
    signs = fields.each("sign", {"": 0, "+": 1, "-": -1}.get)
    refuse(
        np.isnan(hours) & (signs == 0),
        "has an unclear zone. Write it as an offset, such as +02:00.",
    )
    hours = np.where(signs, signs * (ahead + past / 60), hours)
    seconds = 86400 * days + 3600 * (hour - hours) + 60 * minute + second
    local = fields.filled & (signs == 0) & ~fields.each("zone", bool)
    if zone is None and hours[fields.filled].any() and (local & fields.each("hour", bool)).any():
        warnings.warn(f"{where(local)}: no zone is given, so it is UTC.", DataWarning, stacklevel=4)
    return from_zone(seconds, local, zone, where)


def _as_iso(values: pd.Series) -> pd.Series | None:
    """Timestamps, if all are plain ISO 8601 in one zone. pandas reads those far sooner."""
    texts = values.astype(str)
    in_utc = str(values.iloc[0]).endswith("Z")
    if not texts.str.fullmatch(_ISO + "Z" * in_utc, na=False).all():
        return None
    instants = pd.to_datetime(texts, format="ISO8601", errors="coerce")
    return None if instants.hasnans else instants


def _of_instants(values: pd.Series, where: Places, zone: str | None) -> Floats:
    if isinstance(values.dtype, pd.ArrowDtype):  # a date32 has none of a timestamp's methods
        own = getattr(values.dtype.pyarrow_dtype, "tz", None)
        values = values.astype(pd.DatetimeTZDtype("us", own) if own else "M8[us]")
    aware = values.dt.tz is not None
    instants = values.dt.tz_convert(None) if aware else values
    seconds = (instants.to_numpy("M8[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    return seconds if aware else from_zone(seconds, np.isfinite(seconds), zone, where)


def _days(fields: DateFields, refuse: Refuse, day_first: bool | None) -> Floats:
    a, b, c = (fields.number(name) for name in "abc")
    year_first, year_last = (fields.each(name, lambda text: len(text) == 4) for name in "ac")
    year_first = year_first & np.isfinite(a)
    refuse(year_first == year_last, "needs one year of four digits, as in 2008-01-31.")
    either = year_last & np.isfinite(a + b)
    if day_first is None:
        says_day = (either & (a > 12)).any()
        says_month = (either & (b > 12)).any()
        dotted = fields.each("mark", lambda mark: mark == ".")
        day_first = says_day or (not says_month and dotted[either].all())
        if says_day == says_month and (says_day or not day_first):
            fault = "could have the day or the month first. Give day_first=True or False "
            refuse(either & (a != b), fault + "(--day-first or --month-first on the command line).")
    month_first = np.isnan(a) | (either & (not day_first))
    a, b = (
        np.where(np.isnan(numbers), fields.each(name, month_number), numbers)
        for numbers, name in ((a, "a"), (b, "b"))
    )
    year = np.where(year_first, a, c)
    month = np.where(month_first, a, b)
    day = np.where(year_first, c, np.where(month_first, b, a))
    days = days_since_1970(year, month, day)
    refuse(np.isnan(days), "is no such day. Correct it, or check the order of day and month.")
    return days


def month_number(name: str) -> float:
    """NaN if it is no month's name."""
    return float(_MONTHS.get(name.lower(), np.nan))


def days_since_1970(year: Floats, month: Floats, day: Floats) -> Floats:
    """NaN where there is no such day.

    >>> days_since_1970(np.array([1970, 2023]), np.array([2, 2]), np.array([1, 29]))
    array([31., nan])
    """
    months = np.nan_to_num(12 * (year - 1970) + month - 1).clip(-1e6, 1e6).astype(int)
    least = months.min(initial=0)
    starts = np.arange(least, months.max(initial=0) + 2).astype("M8[M]").astype("M8[D]").astype(int)
    first = starts[months - least]
    length = starts[months - least + 1] - first
    real = (np.abs(year) < 1e4) & (month >= 1) & (month <= 12) & (day >= 1) & (day < length + 1)
    return np.where(real, first + day - 1.0, np.nan)


def from_zone(seconds: Floats, local: Booleans, zone: str | None, where: Places) -> Floats:
    """From the clocks of a `zone` to UTC, in the rows that are `local`."""
    local = local & np.isfinite(seconds)
    if zone is None or not local.any():
        return seconds
    clocks = pd.DatetimeIndex(np.floor(seconds[local]).astype(np.int64).astype("M8[s]"))
    try:
        instants = clocks.tz_localize(zone, ambiguous="NaT", nonexistent="NaT").tz_convert(None)
    except (KeyError, ValueError, TypeError, OSError):
        raise InputError(f"{zone!r} is not a time zone. Give one such as 'Europe/Rome'.") from None
    seconds = seconds.copy()
    seconds[local] += np.asarray((instants - clocks).total_seconds())
    if (bad := local & np.isnan(seconds)).any():
        raise InputError(f"{where(bad)}: {zone} skips or repeats that time. Add its UTC offset.")
    return seconds


def in_unit(values: Any, unit: str, name: str) -> Any:
    """One date or several, as numbers. Anything else comes back as it is."""
    if values is None or isinstance(values, int | float | np.number):
        return values
    single = isinstance(values, str | datetime.date | np.datetime64)
    try:
        series = pd.Series([values] if single else values)
    except (TypeError, ValueError):
        return values
    if not is_dated(series):
        return values
    rows = series.index
    numbers = to_seconds(series, lambda bad: f"In {name}, at {listing(rows[bad])}") / UNITS[unit]
    return float(numbers[0]) if single else numbers


def durations(values: Any, unit: str, name: str) -> Floats:
    # pandas knows no years, and may overflow on centuries of days.
    long = [isinstance(v, str) and _DAYS_OR_YEARS.fullmatch(v.strip()) for v in values]
    if all(long):
        seconds = [float(m[1]) * UNITS["days" if m[2] else "years"] for m in long if m]
        return np.array(seconds) / UNITS[unit]
    try:
        return np.asarray(pd.to_timedelta(list(values)).total_seconds()) / UNITS[unit]
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or a duration such as '1D' or '6h'.") from None


def to_dates(times: Any, unit: str) -> pd.DatetimeIndex:
    microseconds = np.round(np.array(times, float, ndmin=1) * UNITS[unit] * 1e6)
    return pd.DatetimeIndex(microseconds.astype("M8[us]"), tz="UTC")
