"""From the table that a user gave to one that says how its events were recorded."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times.dates import ORIGIN, is_dated
from lgcp_spde._util.validation import Seed, generator, listing
from lgcp_spde.data.cells import COLUMNS, PlaceCells
from lgcp_spde.data.recording import Reading, Recording
from lgcp_spde.data.times import DOUBTS
from lgcp_spde.geometry.columns import as_table, coordinates
from lgcp_spde.geometry.units import time_in_words
from lgcp_spde.geometry.window import Window, altered
from lgcp_spde.recording.duplicates import listed_twice
from lgcp_spde.recording.intervals import Intervals, end_with_its_day, intervals_of
from lgcp_spde.recording.places import Rounded, cells_of

_DEGREES = ("longitude", "latitude"), ("lon", "lat"), ("ra", "dec")
#: With more than this share of the cells wholly outside, the catalogue goes on past the window.
_STRAYS = 0.01


class Recorded(NamedTuple):
    """The `table` has each event once, with any interval and cell, and a place drawn in that cell.
    The `window` includes its end date."""

    table: Any
    window: Window
    reading: Reading


def in_dates(events: Any) -> bool:
    """Whether a table's times are dates, or came from them."""
    if not isinstance(events, pd.DataFrame):
        return False
    return "time_origin" in events.attrs or ("t" in events and is_dated(events["t"]))


def for_places(seed: Seed) -> np.random.Generator:
    """A stream apart from the seed's own, with which a user may have simulated the events."""
    return np.random.default_rng([int(generator(0 if seed is None else seed).integers(2**62)), 1])


def as_recorded(
    events: Any,
    window: Window,
    recording: Recording,
    rng: np.random.Generator,
    marks: str | None = None,
) -> Recorded:
    """It knows nothing of the model but the column of any `marks`, so that every model of a
    catalogue is fitted to the same events."""
    timed = window.time is not None
    table = as_table(events, ["x", "y", "t"] if timed else ["x", "y"], "events", window)
    places, times, _ = coordinates(table, timed)
    if len(table) < 2 or window.first_event:
        return Recorded(events, window, Reading())
    again = np.zeros(len(table), bool)
    if recording.duplicates == "drop":
        in_space = places if window.spatial else None
        again = listed_twice(table, in_space, times if timed else None, marks)
        if not window.spatial:
            again &= table.duplicated(["x", "t"]).to_numpy()  # within one sequence
    sources = [(values[~again], unit) for values, unit in _other_coordinates(events, table)]
    dropped = table.index[again]
    table, places, times = table[~again], places[~again], times[~again]
    clauses = []

    given = window
    intervals = None
    if timed:
        window, intervals = _in_time(table, times, window, recording, in_dates(events))
        stated = "the times have the doubts that their columns state"
        exact = stated if table.columns.isin(DOUBTS).any() else "the times are exact"
        clauses.append(intervals.words if intervals else exact)
    if intervals:
        table = _with_intervals(table, intervals, places, window)
    if window is not given:
        clauses.append(f"the period runs to {time_in_words(window, window.period[1])}")

    rounded = None
    if window.spatial:
        rounded = cells_of(places, times if timed else None, sources, window, recording.cell)
        clauses.append(rounded.words if rounded else "the places are exact")
    if rounded:
        table = _with_cells(table, rounded, window, rng)
    if len(dropped):
        rows = f"{len(dropped):,} row(s) that list an event again"
        clauses.append(f"{rows} are left out ({listing(dropped)})")

    if intervals or rounded or len(dropped):
        table.attrs = {"crs": window.crs, "time_unit": window.time_unit}
        table.attrs |= {"time_origin": ORIGIN} if in_dates(events) else {}
        events = table
    words = f"How the events were recorded: {'; '.join(clauses)}."
    reading = Reading(words, _for_later_events(recording, intervals, rounded))
    if rounded:
        reading = replace(reading, cell=rounded.side, narrowest=rounded.narrowest)
    return Recorded(events, window, reading)


def _other_coordinates(events: Any, table: pd.DataFrame) -> list[tuple[Floats, str]]:
    """Those that the user's table has beside the window's own, each with its unit."""
    pairs = [(table, names, "degrees") for names in _DEGREES]
    if isinstance(events, pd.DataFrame) and len(events) == len(table):
        pairs.append((events, ("x", "y"), ""))
    found = []
    for holder, names, unit in pairs:
        if all(list(holder).count(name) == 1 for name in names):
            values = holder[list(names)].apply(pd.to_numeric, errors="coerce")
            found.append((values.to_numpy(float, na_value=np.nan), unit))
    own = table[["x", "y"]].to_numpy(float)
    return [(k, unit) for k, unit in found if np.isfinite(k).all() and not np.array_equal(k, own)]


def _in_time(
    table: pd.DataFrame, times: Floats, window: Window, recording: Recording, dated: bool
) -> tuple[Window, Intervals | None]:
    start, end = window.period
    unit = window.time_unit
    dated = dated or window.dated or window.calendar
    if table.columns.isin(DOUBTS).any():
        if recording.time_step:
            raise InputError("The events have t_low, t_high or t_error, so leave out time_step.")
        recording = replace(recording, time_step=0)
    intervals = intervals_of(times, recording, unit, dated, window.period)
    if window.dated:
        end = end_with_its_day(times, end, unit)
    if intervals and intervals.end:
        end = max(end, intervals.end)
    elif intervals and intervals.low.max() == times.max() == window.period[1]:
        end = intervals.high.max()  # a month, or a year
    return window if end == window.period[1] else altered(window, time=(start, end)), intervals


def _with_intervals(
    table: pd.DataFrame, intervals: Intervals, places: Floats, window: Window
) -> pd.DataFrame:
    """t becomes the middle of the interval's part in the window, and so says if it is inside."""
    start, end = window.spans_at(places).T
    low = np.maximum(intervals.low, start)
    high = np.minimum(intervals.high, end)
    inside = high - low > 1e-6 * (intervals.high - intervals.low)
    stated = table["t"].to_numpy(float)
    if window.sequences is not None:  # an event on the last day of its sequence's follow-up
        last = ~inside & (stated == end) & (end < window.period[1])
        low[last] = high[last] = end[last]
        inside |= last
    low = np.where(inside, low, intervals.low)
    high = np.where(inside, high, intervals.high)
    middle = (low + high) / 2
    middle = np.where(window.in_gap(middle), stated.clip(low, high), middle)
    return table.assign(t=middle, t_low=low, t_high=high)


def _with_cells(
    table: pd.DataFrame, rounded: Rounded, window: Window, rng: np.random.Generator
) -> pd.DataFrame:
    """An event whose cell reaches into the window lay inside it. But if the catalogue goes on past
    the window, it may have lain on either side."""
    cells = PlaceCells(rounded.cells, window)
    places, found = cells.draw(rng)
    if np.mean(~found & ~window.contains(*places.T)) > _STRAYS:
        places = cells.draw(rng, within=False)[0]
    columns = dict(zip(COLUMNS, rounded.cells.T, strict=True))
    return table.assign(x=places[:, 0], y=places[:, 1], **columns)


def _for_later_events(
    recording: Recording, intervals: Intervals | None, rounded: Rounded | None
) -> Recording:
    return replace(
        recording,
        time_step=intervals.step if intervals else 0,
        time_anchor=intervals.anchor if intervals else None,
        cell=recording.cell if rounded else 0,
    )
