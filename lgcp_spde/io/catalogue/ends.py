"""The ends of periods. An end that is only a date includes its day."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.times import dates
from lgcp_spde._util.times.date_fields import DateFields
from lgcp_spde.io.catalogue.time_columns import given_dates
from lgcp_spde.io.catalogue.times import TimeOptions, Times, column_times
from lgcp_spde.io.tabular.table import Table

_DAY = 86400


def end_times(
    table: Table, name: Any, starts: Floats | None, options: TimeOptions, gaps: bool = False
) -> Times:
    """The times in a column, whose `high` is the instant at which each row's period ends.

    "1 March to 7 March" is a week. But where the rows abut, as 1 to 8 March and 8 to 15 March do,
    each end is the next start. `starts` are in seconds.
    """
    times = column_times(table, name, options, gaps)
    if not times.dated:
        return times
    bare = _are_bare(table, name, options) & (times.high == times.low)
    if not bare.any():
        return times
    if starts is not None and _abut(starts, times.high):
        table.notes.append(f"The periods abut, so each ends as the day in {name!r} begins.")
        return times
    table.notes.append(f"A date in {name!r} is the last day of its period, and is included.")
    if options.zone is None:
        return times._replace(high=times.high + _DAY * bare)
    # A day has 23 or 25 hours when the clocks change.
    written = column_times(table, name, replace(options, zone=None), gaps).high
    midnights = dates.from_zone(written + _DAY, bare, options.zone, partial(table.where, name))
    return times._replace(high=np.where(bare, midnights, times.high))


def _are_bare(table: Table, name: Any, options: TimeOptions) -> Booleans:
    """Which cells have no time of day. Spreadsheets and data frames hold a date as a midnight."""
    cells = table.cells[name]
    if options.epoch and not given_dates(table, name):
        whole = not np.nan_to_num(table.numbers(name, gaps=True) % 1).any()
        return np.full(len(cells), whole and options.epoch in ("excel", "days"))
    if cells.dtype.kind == "M":
        seconds = dates.to_seconds(cells, str)
        midnights = not np.nan_to_num(seconds % _DAY).any()
        aware = getattr(getattr(cells.dtype, "pyarrow_dtype", cells.dtype), "tz", None)
        return np.full(len(cells), midnights and not aware)
    fields = DateFields(cells)
    timed = fields.each("hour", bool)
    stored = table.separator == "cells" or not any(isinstance(cell, str) for cell in cells)
    zoned = fields.each("zone", bool) | fields.each("sign", bool)
    clocks = np.nan_to_num([fields.number(part) for part in ("hour", "minute", "second")])
    if stored and not zoned.any() and not clocks.any():
        return np.asarray(fields.filled)
    return np.asarray(fields.matched & ~timed)


def _abut(starts: Floats, ends: Floats) -> bool:
    """Whether the periods are plainly bins that hold their start and not their end.

    Among many ranges of dates, some end on the day that another starts by chance. So the periods
    must also not overlap, or else most must run on into another, and none on the following day.
    """
    periods = np.column_stack([starts, ends])
    starts, ends = np.unique(periods[np.isfinite(periods).all(axis=1)], axis=0).T
    joined = np.isin(ends, starts)
    if (ends <= starts).any() or not joined.any():
        return False
    apart = (starts[1:] >= ends[:-1]).all()
    return bool(apart or (joined.mean() >= 0.5 and not np.isin(ends + _DAY, starts).any()))
