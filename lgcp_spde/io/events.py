"""A catalogue of events, from a file or a table as the user has it."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util import dates
from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import DataWarning, InputError
from lgcp_spde._util.validation import choice
from lgcp_spde.geometry.columns import points_of
from lgcp_spde.geometry.projection import DEGREES, convert, crs_text, in_degrees, local_plane
from lgcp_spde.io.tables import Table, matching, read_table
from lgcp_spde.io.vectors import VECTOR_SUFFIXES, read_vectors

_UNIT = r"(\s*[(\[][^)\]]*[)\]]|_(km|m|kpc|deg|dd|utc))?"
NAMES = {
    "x": f"(x|easting){_UNIT}",
    "y": f"(y|northing){_UNIT}",
    "longitude": f"(decimal_?|location[-_.])?(lon|long|lng|longitude){_UNIT}",
    "latitude": f"(decimal_?|location[-_.])?(lat|latitude){_UNIT}",
    "t": f"(t|time|date|date[ _/]?time|timestamp|(origin|event)[ _]?(time|date)){_UNIT}",
}
_PAIRS = ("x", "y"), ("longitude", "latitude")


def has_places(names: list[str], given: dict[str, Any]) -> bool:
    return any(all(matching(names, given.get(k), NAMES[k]) for k in pair) for pair in _PAIRS)


def read_events(
    source: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    t: str | None = None,
    longitude: str | None = None,
    latitude: str | None = None,
    time_unit: str = "days",
    time_zone: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_only: bool = False,
) -> pd.DataFrame:
    """Columns x, y and, if there are times, t, followed by the source's other columns.

    `source` is a text, Excel, Parquet or GIS file, or a DataFrame or GeoDataFrame. `x`, `y`, `t`,
    `longitude` and `latitude` name columns. Degrees are projected to km, and kept as well. Dates
    become `time_unit`s since 1970 in UTC. `attrs` holds the `crs`, `time_unit` and `time_origin`.
    There is no x or y with `time_only`, or if no two columns could be places.
    """
    choice("time_unit", time_unit, tuple(dates.UNITS))
    given = {"x": x, "y": y, "t": t, "longitude": longitude, "latitude": latitude}
    if isinstance(source, pd.DataFrame):
        crs = getattr(source, "crs", None)
        cells = pd.DataFrame(source.rename_geometry("geometry") if _renamed(source) else source)
        table = Table(cells, "the table", decimal, crs=crs and crs_text(crs))
    elif isinstance(source, str | Path) and Path(source).suffix.lower() in VECTOR_SUFFIXES:
        table = read_vectors(source, sheet)
    else:
        options: Any = {"decimal": decimal, "encoding": encoding, "sheet": sheet}

        def wanted(names: list[str]) -> bool:
            timed = (time_only or len(names) == 1) and matching(names, t, NAMES["t"])
            return bool(timed) or has_places(names, given)

        table = read_table(source, wanted, **options)
    named = any(given[key] for pair in _PAIRS for key in pair)
    if time_only and named:
        raise InputError("time_only leaves out the places, so name no column for them.")
    time_only = time_only or (not named and _lacks_places(table, t))
    try:
        found = {} if time_only else place_columns(table, given)
        attrs = dict[str, str]()
    except InputError as error:
        hint = " If there are no places, set time_only=True (--time-only)." * (not named)
        raise InputError(f"{error}{hint}") from None
    found |= _time_columns(table, t)
    if time_only and not ("t" in found or {"t_low", "t_high"} <= set(found)):
        table.find(None, NAMES["t"], "t")  # for its error
    if len(set(found.values())) < len(found):
        raise InputError(f"The coordinates must be different columns of {table.source}: {found}.")
    table.settle_decimal(list(found.values()))
    time_zone = time_zone or dates.zone_in(str(found.get("t")))
    own, crs = ({}, None) if time_only else places(table, found)
    if crs and in_degrees(crs) and len(table.cells):
        east, north = convert(own["x"], own["y"], crs, DEGREES)
        crs = local_plane(east, north)
        own = dict(zip("xy", convert(east, north, DEGREES, crs), strict=True))
        own |= {"longitude": east, "latitude": north}
    attrs |= {"crs": crs} if crs else {}
    for name in ("t", "t_low", "t_high"):
        if name in found:
            own[name], dated = table.times(
                found[name], time_unit, day_first, time_zone, name != "t"
            )
            attrs |= {"time_unit": time_unit, "time_origin": dates.ORIGIN} if dated else {}
    if "t_error" in found:
        own["t_error"] = table.numbers(found["t_error"], gaps=True)
    if "t" not in own and "t_low" in own and "t_high" in own:
        own["t"] = (own["t_low"] + own["t_high"]) / 2
    used = [name for key, name in found.items() if str(name).strip().lower() == key]
    table.cells = table.cells.drop(columns=used)
    others = table.typed().rename(columns={name: f"{name}_original" for name in own})
    if time_only and len(labels := matching(list(others), None, "sequence")) == 1:
        others = others.rename(columns={labels[0]: "sequence"})
    first = pd.DataFrame(own, others.index)
    events = pd.concat(
        [
            first[[k for k in "xyt" if k in own]],
            first.drop(columns=[*"xyt"], errors="ignore"),
            others,
        ],
        axis=1,
    )
    events = events if isinstance(source, pd.DataFrame) else events.reset_index(drop=True)
    events.attrs = attrs
    return events


def _lacks_places(table: Table, t: str | None) -> bool:
    """Whether there are times, no name of a place, and too few other numbers to be places."""
    names = [str(name) for name in table.cells.columns]
    placed = "|".join([*(NAMES[key] for pair in _PAIRS for key in pair), "geometry"])
    if matching(names, None, placed) or not (timed := matching(names, t, NAMES["t"])):
        return False
    known = *timed, *matching(names, None, "sequence|t_low|t_high|t_error")
    others = [name not in known for name in names]
    cells = table.cells.iloc[:100, others].astype(str).to_numpy()
    return sum(any(re.search(r"\d.*\d|^\d$", cell) for cell in column) for column in cells.T) < 2


def _renamed(frame: Any) -> bool:
    return hasattr(frame, "rename_geometry") and frame.geometry.name != "geometry"


def place_columns(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    """Those named; or else none if there is a geometry, x and y, or longitude and latitude."""
    names = [str(name) for name in table.cells.columns]
    named = [pair for pair in _PAIRS if any(given.get(key) for key in pair)]
    if len(named) == 2:
        raise InputError("Name either x and y, or longitude and latitude, but not both.")
    if (
        not named
        and len(table.cells)
        and hasattr(table.cells.get("geometry", pd.Series([0])).iloc[0], "geom_type")
    ):
        return {}
    usual = [pair for pair in _PAIRS if all(matching(names, None, NAMES[key]) for key in pair)]
    pair = (named or usual or _PAIRS)[0]
    found = {key: table.find(given.get(key), NAMES[key], key) for key in pair}
    for order in _PAIRS[1], _PAIRS[1][::-1]:
        columns = dict(zip(order, found.values(), strict=True))
        if pair == _PAIRS[0] and all(
            matching([str(v)], None, NAMES[k]) for k, v in columns.items()
        ):
            warnings.warn(
                f"{list(found.values())} are degrees, so they are projected.", DataWarning, 3
            )
            return columns
    return found


def places(table: Table, found: dict[str, Any]) -> tuple[dict[str, Floats], str | None]:
    """x and y as they are in the table, and their coordinate system if it is known."""
    if "x" in found:
        return {key: table.numbers(found[key]) for key in "xy"}, None
    if "longitude" not in found:
        x, y = points_of(table.cells["geometry"])
        table.cells = table.cells.drop(columns="geometry")
        return {"x": x, "y": y}, table.crs
    angles = {}
    for key, name, letters in ("x", found["longitude"], "EW"), ("y", found["latitude"], "NS"):
        signs: Any = 1
        if table.cells[name].dtype.kind == "O":  # as in 116.5°W
            texts = table.cells[name].astype(str)
            signs = np.where(texts.str.fullmatch(rf"[^-]*{letters[1]}"), -1, 1)
            texts = texts.str.replace(rf"^([^-]*?)\s*°?\s*[{letters}]$|°$", r"\1", regex=True)
            table.cells = table.cells.copy(deep=False)
            table.cells[name] = texts
        angles[key] = signs * table.numbers(name)
    return angles, DEGREES


def _time_columns(table: Table, given: str | None) -> dict[str, Any]:
    """A date and a time of day in separate columns are joined."""
    names = [str(name) for name in table.cells.columns]
    candidates = matching(names, given, NAMES["t"])
    if not given and len(matching(candidates, None, "t")) == 1:
        given = matching(candidates, None, "t")[0]
    clocks = [
        name
        for name in matching(names, None, ".*(time|hour|clock).*")
        if names.count(name) == 1
        and ":" in (first := str(next(iter(table.cells[name]), "")).lower())
        and re.fullmatch(dates.CLOCK, first)
    ]
    days = [name for name in candidates if name not in clocks]
    if len(clocks) == len(days) == 1 and dates.is_dated(table.cells[days[0]]):
        day = table.cells[days[0]].astype(str).str.removesuffix(" 00:00:00")
        zone = re.search(r"[(\[]\s*(\w+)\s*[)\]]", clocks[0]) if dates.zone_in(clocks[0]) else None
        clock = table.cells[clocks[0]].astype(str) + (f" {zone[1]}" if zone else "")
        table.cells = table.cells.copy(deep=False)
        table.cells[days[0]] = day + " " + clock
        given = days[0]
    found = {"t": table.find(given, NAMES["t"], "t", needed=False)}
    found |= {k: table.find(None, k, k, needed=False) for k in ("t_low", "t_high", "t_error")}
    return {key: name for key, name in found.items() if name is not None}
