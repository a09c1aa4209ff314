"""Right ascension and declination, in degrees, from the ways that they are written."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde.io.tabular.astro import scale_of
from lgcp_spde.io.tabular.table import Table, matching

_SUFFIX = r"[ _(\[]*(j?2000|icrs)?[ _(\[]*(deg|degrees?|hms|dms)?[)\]]?"
_NAMES = {"ra": r"r\.?a\.?|alpha|right[ _]ascension", "dec": r"de|decl?\.?|delta|declination"}
_SPLIT = {"ra": ["RA_?h", "RA_?m", "RA_?s"], "dec": ["DEc?_?d", "DEc?_?m", "DEc?_?s"]}
_SIGN = "DEc?[-_]|DEc?[-_]?sign"


def degrees(value: Any, hours: bool) -> float:
    """A number is degrees. With `hours`, sexagesimal is hours unless it is marked otherwise.

    >>> degrees("01:30:00", True), degrees("-00 30 00", False), degrees("22d30m", True)
    (22.5, -0.5, 22.5)
    """
    from astropy.coordinates import Angle

    if not isinstance(value, str):
        return float(value.to_value("deg") if hasattr(value, "unit") else value)
    text = value.strip().replace("\N{MINUS SIGN}", "-")
    try:
        return float(text)
    except ValueError:
        unit = "hourangle" if hours and not re.search("[d°]", text) else "deg"
        return round(float(Angle(text, unit=unit).degree), 12)


def position(ra: Any, dec: Any) -> tuple[float, float]:
    try:
        east = degrees(ra, True)
        north = degrees(dec, False)
    except (TypeError, ValueError):
        east = north = np.nan
    if not (abs(east) <= 360 and abs(north) <= 90):
        raise InputError(
            f"({ra!r}, {dec!r}) is not a place on the sky. Give degrees, or sexagesimal such as "
            "'01:33:50.6' and '+30:39:30'."
        )
    return east, north


def has_sky(names: list[str], ra: Any = None, dec: Any = None) -> bool:
    given = {"ra": ra, "dec": dec}
    return all(
        matching(names, given[k], f"_?({_NAMES[k]}){_SUFFIX}") or _split(names, k) for k in given
    )


def _split(names: list[str], axis: str) -> list[str]:
    """The columns of an angle's hours or degrees, its minutes, and any seconds."""
    whole, minutes, seconds = (matching(names, None, part) for part in _SPLIT[axis])
    return whole + minutes + seconds if len(whole) == len(minutes) == 1 >= len(seconds) else []


def _joined(table: Table, axis: str, parts: list[str]) -> Floats:
    """A minus sign belongs to the whole angle, whether it has a column or stands before a part,
    as in -00 30 00."""
    table.settle_decimal(parts)
    numbers = np.array([table.numbers(part, gaps=True) for part in parts])
    south = (np.signbit(numbers) & ~np.isnan(numbers)).any(axis=0)
    numbers[2:] = np.nan_to_num(numbers[2:])  # a rough position has no seconds
    size = 60.0 ** -np.arange(len(parts)) @ np.abs(numbers)
    if axis == "ra":
        return np.where(south, np.nan, 15 * size)
    for name in matching(table.names, None, _SIGN):
        south |= (
            table.cells[name]
            .astype(str)
            .str.contains("[-\N{MINUS SIGN}Ss]")
            .to_numpy(bool, na_value=False)
        )
    return np.where(south, -size, size)


def sky_column(table: Table, axis: str, given: Any) -> pd.Series:
    """The "ra" or "dec" of each row, named after its column. It is NaN where a cell is empty."""
    cells = table.cells
    parts = _split(table.names, axis)
    if parts and (given is None or matching(parts[:1], given, "")):
        return pd.Series(_joined(table, axis, parts), cells.index, name=parts[0])
    # VizieR adds its own degrees, which are those of the catalogue's columns.
    added = matching(table.names, None, {"ra": "_RAJ2000", "dec": "_DEJ2000"}[axis])
    name = table.find(given or next(iter(added), None), f"({_NAMES[axis]}){_SUFFIX}", axis)
    table.settle_decimal([name])
    values, blank = table.parsed(name)
    values = values * (scale_of(table.units.get(name, ""), "deg") or 1)
    for row in np.flatnonzero(np.isnan(values) & ~blank):
        with contextlib.suppress(TypeError, ValueError):
            values[row] = degrees(str(cells[name].iloc[row]).replace(",", "."), axis == "ra")
    table.refuse(name, np.isnan(values) & ~blank, "an angle, in degrees or sexagesimal")
    return pd.Series(values, cells.index, name=name)


def tangent_plane(
    ra: Floats, dec: Floats, centre: tuple[float, float]
) -> tuple[Floats, Floats, Floats]:
    """East and north in radians, and the cosine of the angle from the centre."""
    along = np.radians(ra - centre[0])
    dec = np.radians(dec)
    dec_0 = np.radians(centre[1])
    depth = np.sin(dec) * np.sin(dec_0) + np.cos(dec) * np.cos(dec_0) * np.cos(along)
    north = np.sin(dec) * np.cos(dec_0) - np.cos(dec) * np.sin(dec_0) * np.cos(along)
    return np.cos(dec) * np.sin(along) / depth, north / depth, depth


def from_tangent_plane(
    east: Floats, north: Floats, centre: tuple[float, float]
) -> tuple[Floats, Floats]:
    dec_0 = np.radians(centre[1])
    inward = np.cos(dec_0) - north * np.sin(dec_0)
    dec = np.arctan2(np.sin(dec_0) + north * np.cos(dec_0), np.hypot(east, inward))
    return (centre[0] + np.degrees(np.arctan2(east, inward))) % 360, np.degrees(dec)
