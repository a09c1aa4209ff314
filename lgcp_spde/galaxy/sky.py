"""Right ascension and declination, in degrees, from the ways that they are written."""

import re
from typing import Any

import numpy as np
import pandas as pd

from lgcp_spde.arrays import Floats
from lgcp_spde.errors import InputError
from lgcp_spde.galaxy.tables import find_column
from lgcp_spde.validation import listing

_SUFFIX = r"[ _(\[]*(j?2000|icrs)?[ _(\[]*(deg|degrees?|hms|dms)?[)\]]?"
_NAMES = {"ra": r"r\.?a\.?|alpha|right[ _]ascension", "dec": r"de|decl?\.?|delta|declination"}
_SPLIT = {"ra": ["RAh", "RAm", "RAs"], "dec": ["DEd", "DEm", "DEs"]}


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
        east, north = degrees(ra, True), degrees(dec, False)
    except (TypeError, ValueError):
        east = north = np.nan
    if not (abs(east) <= 360 and abs(north) <= 90):
        raise InputError(
            f"({ra!r}, {dec!r}) is not a place on the sky. Give degrees, or sexagesimal such as "
            "'01:33:50.6' and '+30:39:30'."
        )
    return east, north


def sky_column(table: pd.DataFrame, axis: str, given: str | None) -> pd.Series:
    """The "ra" or "dec" of each row, named after its column. It is NaN where a cell is empty."""
    pattern, parts = f"({_NAMES[axis]}){_SUFFIX}", _SPLIT[axis]
    if given is None and all(part in table for part in parts):
        values = table[parts].apply(pd.to_numeric).astype(float) @ [1, 1 / 60, 1 / 3600]
        south = table["DE-"].astype(str).str.contains("-") if "DE-" in table else False
        return (15 * values if axis == "ra" else values * (1 - 2 * south)).rename(parts[0])
    # VizieR adds its own degrees, which are those of the catalogue's columns.
    added = {"ra": "_RAJ2000", "dec": "_DEJ2000"}[axis]
    name = added if given is None and added in table else find_column(table, given, pattern, axis)
    values, bad = np.full(len(table), np.nan), []
    for k, (row, cell) in enumerate(table[name].items()):
        try:
            values[k] = np.nan if pd.isna(cell) or cell == "" else degrees(cell, axis == "ra")
        except (TypeError, ValueError):
            bad.append(row)
    if bad:
        raise InputError(
            f"Column {name!r} is not an angle in row(s) {listing(bad)}; the first holds "
            f"{table[name][bad[0]]!r}. Use degrees with a decimal point, or sexagesimal."
        )
    if pd.api.types.is_numeric_dtype(table[name]):
        unit = table.attrs.get("units", {}).get(name, "deg")
        values *= {"h": 15, "hourangle": 15, "rad": 180 / np.pi}.get(unit, 1)
    return pd.Series(values, table.index, name=name)


def tangent_plane(ra: Floats, dec: Floats, centre: tuple[float, float]) -> Floats:
    """East and north in radians, and the cosine of the angle from the centre."""
    along, dec, dec_0 = np.radians(ra - centre[0]), np.radians(dec), np.radians(centre[1])
    depth = np.sin(dec) * np.sin(dec_0) + np.cos(dec) * np.cos(dec_0) * np.cos(along)
    north = np.sin(dec) * np.cos(dec_0) - np.cos(dec) * np.sin(dec_0) * np.cos(along)
    return np.cos(dec) * np.sin(along) / depth, north / depth, depth


def from_tangent_plane(east: Floats, north: Floats, centre: tuple[float, float]) -> Floats:
    dec_0 = np.radians(centre[1])
    inward = np.cos(dec_0) - north * np.sin(dec_0)
    dec = np.arctan2(np.sin(dec_0) + north * np.cos(dec_0), np.hypot(east, inward))
    return (centre[0] + np.degrees(np.arctan2(east, inward))) % 360, np.degrees(dec)
