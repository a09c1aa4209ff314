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
    return all(matching(names, given[k], f"_?({_NAMES[k]}){_SUFFIX}") for k in given)


def sky_column(table: Table, axis: str, given: Any) -> pd.Series:
    """The "ra" or "dec" of each row, named after its column. It is NaN where a cell is empty."""
    cells = table.cells
    parts = _SPLIT[axis]
    if given is None and all(part in cells for part in parts):
        values = sum(table.numbers(part, gaps=True) / 60**k for k, part in enumerate(parts))
        south = cells["DE-"].astype(str).str.contains("-").to_numpy() if "DE-" in cells else False
        return pd.Series(
            values * (15 if axis == "ra" else 1 - 2 * south), cells.index, name=parts[0]
        )
    # VizieR adds its own degrees, which are those of the catalogue's columns.
    added = {"ra": "_RAJ2000", "dec": "_DEJ2000"}[axis]
    name = table.find(
        given or (added if added in cells else None), f"({_NAMES[axis]}){_SUFFIX}", axis
    )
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
