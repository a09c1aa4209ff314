"""A catalogue of events, from a file or a table as the user has it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Booleans, Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.times import dates
from lgcp_spde._util.validation import choice
from lgcp_spde.geometry.projections.projection import (
    DEGREES,
    convert,
    crs_text,
    in_degrees,
    local_plane,
)
from lgcp_spde.io.catalogue import strays
from lgcp_spde.io.catalogue.account import account_of
from lgcp_spde.io.catalogue.ends import end_times
from lgcp_spde.io.catalogue.places import NAMES, SHAPES, has_places, place_columns, places
from lgcp_spde.io.catalogue.time_columns import (
    TIME,
    TimeColumns,
    given_dates,
    name_unused_dates,
    time_columns,
)
from lgcp_spde.io.catalogue.times import (
    EPOCHS,
    TimeOptions,
    column_times,
    header_zone,
    name_unused_clocks,
    read_times,
)
from lgcp_spde.io.tabular.formats import read_table
from lgcp_spde.io.tabular.table import Missing, Table, matching

Column = str | int | None
_DOUBTS = "t_low", "t_high", "t_error"


def read_events(
    source: Any,
    *,
    x: Column = None,
    y: Column = None,
    t: Column | Sequence[str | int] = None,
    longitude: Column = None,
    latitude: Column = None,
    time_unit: str = "days",
    time_zone: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_only: bool = False,
    clock: Column | bool = None,
    epoch: str | None = None,
    crs: Any = None,
    drop_missing: bool = False,
    keep_absences: bool = False,
) -> pd.DataFrame:
    """Read a catalogue, as it was downloaded. A column is given by its name, or its number from 1.

    Args:
        source: A file, or a table of pandas, GeoPandas, astropy or Arrow.
        x: The column of x, if it has no usual name.
        y: Likewise.
        t: The column of the time, or a list of the parts of a date.
        longitude: The column of degrees east. Degrees are projected to km, and kept as well.
        latitude: Likewise.
        time_unit: Dates become numbers of these since 1970, in UTC.
        time_zone: That of dates that have none.
        day_first: How to read 01/02/2024.
        decimal: "." or ",", if the file leaves it open.
        encoding: That of text that is not Unicode.
        sheet: An Excel sheet, a GeoPackage layer, an R object or a zip file's member.
        time_only: Whether to leave out any places.
        clock: The column of the time of day, or False for none.
        epoch: What plain numbers count, such as "milliseconds" from 1970, or "mjd".
        crs: The coordinate system of x and y, or of shapes, if the file names none. "plane" holds
            for any shapes.
        drop_missing: Whether to leave out rows with no place or time.
        keep_absences: Whether to keep the records that say that a species was absent. They are no
            events, but a `Response` needs them.

    Returns:
        Columns x, y and any t, followed by the source's others. `attrs` holds the `crs`,
        `time_unit` and `time_origin`, and in `read` an account of the columns used and the rows
        left out.

    Examples:
        >>> events.to_csv("events.csv", index=False)
        >>> ls.read_events("events.csv").attrs["read"]["rows"] == len(events)
        True
    """
    choice("time_unit", time_unit, tuple(dates.UNITS))
    if epoch is not None:
        choice("epoch", epoch, tuple(EPOCHS))
    crs = crs if crs is None or (isinstance(crs, str) and crs == "plane") else crs_text(crs)
    given = {"x": x, "y": y, "longitude": longitude, "latitude": latitude}

    def wanted(names: list[str]) -> bool:
        timed = (time_only or len(names) == 1) and matching(names, t, TIME)
        return bool(timed) or has_places(names, given)

    table = read_table(source, wanted, decimal=decimal, encoding=encoding, sheet=sheet)
    found, when = _columns(table, given, t, clock, time_only)
    plain = [name for key, name in found.items() if key != "geometry"] + when.names[:1]
    table.settle_decimal([name for name in plain if not given_dates(table, name)])
    numeric = [found[key] for key in NAMES if key in found]
    table.leave_out(strays.totals(table, numeric), "that hold totals")
    if not keep_absences:
        reason = "that record an absence, which keep_absences=True keeps"
        table.leave_out(strays.absences(table), reason)
    if drop_missing:
        _drop_missing(table, found, when)
    zone = time_zone or header_zone(table, when.names)
    options = TimeOptions(day_first, zone, epoch, forced=clock not in (None, False))
    try:
        own, crs = places(table, found, crs) if set(found) - set(_DOUBTS) else ({}, None)
        times, dated = _times(table, found, when, options, time_unit)
    except Missing as error:
        raise InputError(
            f"{error} To leave them out, give drop_missing=True (--drop-missing)."
        ) from None
    own = _without_placeholders(table, own | times, crs, dates.UNITS[time_unit] * dated)
    attrs: dict[str, Any] = {}
    if crs and in_degrees(crs) and len(table.cells):
        east, north = convert(own["x"], own["y"], crs, DEGREES)
        crs = local_plane(east, north)
        own["x"], own["y"] = convert(east, north, DEGREES, crs)
        own = {"longitude": east, "latitude": north} | own
    attrs |= {"crs": crs} if crs else {}
    attrs |= {"time_unit": time_unit, "time_origin": dates.ORIGIN} if dated else {}
    events = _joined(table, own, found | {"t": when.main})
    events = events if isinstance(source, pd.DataFrame) else events.reset_index(drop=True)
    events.attrs = attrs | {"read": _account(table, events, own, found, when, attrs)}
    return events


def _columns(
    table: Table, given: dict[str, Any], t: Any, clock: Any, time_only: bool
) -> tuple[dict[str, Any], TimeColumns]:
    """Those of the place and of the doubt in the time, and those of the time."""
    named = any(name is not None for name in given.values())
    if time_only and named:
        raise InputError("time_only leaves out the places, so name no column for them.")
    when = time_columns(table, t, clock)
    time_only = time_only or (not named and _lacks_places(table, when))
    try:
        found = {} if time_only else place_columns(table, given)
    except InputError as error:
        hint = " If there are no places, set time_only=True (--time-only)." * (not named)
        raise InputError(f"{error}{hint}") from None
    found |= {
        key: table.find(None, key, key) for key in _DOUBTS if matching(table.names, None, key)
    }
    if not (when.names or {"t_low", "t_high"} <= set(found)):
        if time_only:
            table.find(None, TIME, "t")  # for its error
        name_unused_dates(table)
    if len(set(used := [*found.values(), *when.names])) < len(used):
        raise InputError(f"The coordinates must be different columns of {table.source}: {used}.")
    catalogues = matching(table.names, None, "catalog_id")
    if len(catalogues) == 1 and table.cells[catalogues[0]].nunique() > 1:
        table.warn(f"{table.source} holds several catalogues. Choose one by its catalog_id.")
    return found, when


def _lacks_places(table: Table, when: TimeColumns) -> bool:
    """Whether there are times, no name of a place, and too few other numbers to be places."""
    placed = "|".join([*NAMES.values(), "geometry"])
    if matching(table.names, None, placed) or not when.names:
        return False
    known = [*map(str, when.names), *matching(table.names, None, "sequence|t_low|t_high|t_error")]
    others = [name not in known for name in table.names]
    cells = table.cells.iloc[:100, others].map(str).to_numpy()
    if any(re.match(r"(?i)(srid=\d+;)?(multi)?point\b", cell) for cell in cells.ravel()):
        return False
    paired = [name not in known and bool(matching([name], None, SHAPES)) for name in table.names]
    if any(
        re.fullmatch(r"\(.*\d,.*\d\)", str(c))
        for c in table.cells.iloc[:100, paired].to_numpy().ravel()
    ):
        return False
    return sum(any(re.search(r"\d.*\d|^\d$", cell) for cell in column) for column in cells.T) < 2


def _drop_missing(table: Table, found: dict[str, Any], when: TimeColumns) -> None:
    needed = {
        "with no place": [name for key, name in found.items() if key not in _DOUBTS],
        "with no time": when.names[:1] or [found[k] for k in _DOUBTS[:2] if k in found],
    }
    for reason, names in needed.items():
        blank = np.zeros(len(table.cells), bool)
        for name in names:
            blank |= table.blank(name)
        table.leave_out(blank, reason)


def _times(
    table: Table, found: dict[str, Any], when: TimeColumns, options: TimeOptions, unit: str
) -> tuple[dict[str, Floats], bool]:
    """t and any of its doubts, and whether they were dates."""
    own: dict[str, Floats] = {}
    dated = False
    if when.names:
        times = read_times(table, when, options)
        name_unused_clocks(table, when, times)
        dated = times.dated
        low, high = (end / (dates.UNITS[unit] if dated else 1) for end in times[:2])
        own["t"] = low
        if (vague := high > low).any():
            own = {"t": (low + high) / 2, "t_low": low, "t_high": high}
            table.warn(
                f"{vague.sum():,} time(s) of {table.source} are known only to a day, a month or a "
                "range. They have t_low and t_high, with t in the middle."
            )
    starts = None
    if "t_low" in found:
        times = column_times(table, found["t_low"], options, gaps=True)
        starts = times.low
        own["t_low"] = starts / (dates.UNITS[unit] if times.dated else 1)
        dated |= times.dated
    if "t_high" in found:
        times = end_times(table, found["t_high"], starts, options, gaps=True)
        own["t_high"] = times.high / (dates.UNITS[unit] if times.dated else 1)
        dated |= times.dated
    if "t_error" in found:
        own["t_error"] = table.numbers(found["t_error"], gaps=True)
    if "t" not in own and "t_low" in own and "t_high" in own:
        own["t"] = (own["t_low"] + own["t_high"]) / 2
    return own, dated


def _without_placeholders(
    table: Table, own: dict[str, Floats], crs: str | None, seconds: float
) -> dict[str, Floats]:
    """`seconds` is the length of a unit of t, or 0 if it is no date."""

    def without(rows: Booleans, reason: str) -> dict[str, Floats]:
        table.leave_out(rows, reason)
        return {name: column[~rows] for name, column in own.items()} if rows.any() else own

    if "x" in own:
        rows = strays.placeholder_places(table, own["x"], own["y"], bool(crs and in_degrees(crs)))
        own = without(rows, "whose place is a placeholder, such as 0, 0, far from the others")
    if seconds and "t" in own:
        rows = strays.placeholder_dates(own["t"] * seconds)
        own = without(rows, "whose date is a placeholder, such as 1900-01-01, far from the others")
    return own


def _joined(table: Table, own: dict[str, Floats], found: dict[str, Any]) -> pd.DataFrame:
    """x, y and t, the other columns that were made, and then the table's own."""
    used = [name for key, name in found.items() if str(name).lower() == key]
    table.drop(used)
    others = table.typed().rename(columns={name: f"{name}_original" for name in [*own, "x", "y"]})
    if "x" not in own and len(labels := matching(list(map(str, others)), None, "sequence")) == 1:
        others = others.rename(columns={labels[0]: "sequence"})
    order = [name for name in "xyt" if name in own] + [k for k in own if k not in ("x", "y", "t")]
    return pd.concat(
        [pd.DataFrame({name: own[name] for name in order}, others.index, copy=False), others],
        axis=1,
    )


def _account(
    table: Table,
    events: pd.DataFrame,
    own: dict[str, Floats],
    found: dict[str, Any],
    when: TimeColumns,
    attrs: dict[str, Any],
) -> dict[str, Any]:
    axes: list[str] = [
        name for name in (("longitude", "latitude") if "longitude" in own else "xy") if name in own
    ]
    sources = [name for key, name in found.items() if key not in _DOUBTS]
    if "longitude" in found:
        sources = [found["longitude"], found["latitude"]]
    columns = {axis: [source] for axis, source in zip(axes, 2 * sources, strict=False)}
    units = {axis: "degrees" if len(axis) > 1 else table.units.get(sources[0], "") for axis in axes}
    if "t" in own:
        columns["t"] = when.names or [found["t_low"], found["t_high"]]
        dated = "time_unit" in attrs
        units["t"] = f"{attrs['time_unit']} since 1970" if dated else table.units.get(when.main, "")
    return account_of(table, events, columns, units, attrs.get("time_unit"))
