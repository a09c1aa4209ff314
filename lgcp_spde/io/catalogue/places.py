"""Which columns of a table are the places, and what they hold."""

import re
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import foreign
from lgcp_spde.geometry.columns import points_of
from lgcp_spde.geometry.projections.projection import DEGREES, looks_like_degrees
from lgcp_spde.io.tabular.astro import scale_of
from lgcp_spde.io.tabular.table import Missing, Table, matching

UNIT = r"(\s*[(\[][^)\]]*[)\]]|_(km|m|kpc|deg|dd|utc))?"
NAMES = {
    "x": f"(x|easting){UNIT}",
    "y": f"(y|northing){UNIT}",
    "longitude": f"(decimal[ _]?|location[-_.])?(lon|long|lng|longitude){UNIT}",
    "latitude": f"(decimal[ _]?|location[-_.])?(lat|latitude){UNIT}",
}
PAIRS = ("x", "y"), ("longitude", "latitude")
#: The names of a column that may hold a whole shape, or a whole place.
SHAPES = r"(.*[ _])?(wkt|geom|geometry|shape|point|location|coordinates|georeference)([ _]?\d)?"
_WKT = r"(?i)(SRID=(\d+);)?\s*(MULTI)?(POINT|POLYGON)\b"
_BRACKETED = r"\(\s*([-+]?\d+\.\d+)°?\s*,\s*([-+]?\d+\.\d+)°?\s*\)"


def has_places(names: list[str], given: dict[str, Any]) -> bool:
    return any(all(matching(names, given.get(k), NAMES[k]) for k in pair) for pair in PAIRS)


def place_columns(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    """Those named; or else a geometry, x and y, longitude and latitude, or a column of WKT."""
    named = [pair for pair in PAIRS if any(given.get(key) is not None for key in pair)]
    if len(named) == 2:
        raise InputError("Name either x and y, or longitude and latitude, but not both.")
    if not named and has_shapes(table):
        return {"geometry": "geometry"}
    usual = [pair for pair in PAIRS if all(matching(table.names, None, NAMES[k]) for k in pair)]
    if not (named or usual) and (name := _written_shapes(table)):
        return {"geometry": name}
    pair = (named or usual or PAIRS)[0]
    found = {key: table.find(given.get(key), NAMES[key], key) for key in pair}
    for order in PAIRS[1], PAIRS[1][::-1]:
        columns = dict(zip(order, found.values(), strict=True))
        if pair == PAIRS[0] and all(matching([str(v)], None, NAMES[k]) for k, v in columns.items()):
            table.warn(f"{list(found.values())} are degrees, so they are projected.")
            return columns
    return found


def has_shapes(table: Table) -> bool:
    if table.names.count("geometry") != 1:
        return False
    return any(hasattr(cell, "geom_type") for cell in table.cells["geometry"].dropna().iloc[:1])


def _written_shapes(table: Table) -> str | None:
    """The one column that holds WKT, or (latitude, longitude) as city portals write it."""
    found = []
    for name in table.cells.columns.drop_duplicates(keep=False):
        if table.cells[name].dtype.kind == "O":
            cells = [cell for cell in table.cells[name].iloc[:200] if isinstance(cell, str)]
            first = next(filter(None, cells), "")
            paired = matching([str(name)], None, SHAPES) and re.fullmatch(_BRACKETED, first)
            found += [name] if re.match(_WKT, first) or paired else []
    return found[0] if len(found) == 1 else None


def shapes_of(table: Table, name: str) -> tuple[pd.Series, str | None]:
    """A column of shapes, with None where one is missing, and their coordinate system."""
    if name == "geometry" and has_shapes(table):
        return table.cells[name], table.crs
    texts = table.cells[name].astype(object).where(~table.blank(name), "").astype(str)
    if (pairs := texts.str.extract(f"^{_BRACKETED}$").astype(float))[0].notna().any():
        table.refuse(name, (pairs[0].isna() & (texts != "")).to_numpy(), "(latitude, longitude)")
        table.warn(f"{name!r} of {table.source} is read as (latitude, longitude).")
        return pd.Series(shapely.points(pairs[[1, 0]]), texts.index).where(
            texts != "", None
        ), DEGREES
    codes = set(texts.str.extract(r"(?i)^SRID=(\d+);")[0].dropna())
    if len(codes) > 1:
        raise InputError(f"{name!r} of {table.source} has several SRIDs. Convert it to one.")
    with foreign(table.source, "WKT"):
        plain = texts.str.replace(r"(?i)^SRID=\d+;", "", regex=True).to_numpy(object)
        shapes = pd.Series(shapely.from_wkt(plain, on_invalid="ignore"), texts.index)
    table.refuse(name, (shapes.isna() & (texts != "")).to_numpy(), "WKT")
    return shapes, f"EPSG:{codes.pop()}" if codes else None


def guess_system(table: Table, shapes: pd.Series) -> str | None:
    """For WKT, which does not say. The choice is told if the shapes could be in either."""
    points = shapely.get_coordinates(shapes)
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not len(points) or (np.abs(points) > [360, 90]).any():
        return None
    degrees = looks_like_degrees(np.append(points.min(axis=0), points.max(axis=0)))
    taken, other = ("longitude and latitude", "plane") if degrees else ("a plane", DEGREES)
    table.warn(
        f"The WKT of {table.source} names no coordinate system, and is taken as {taken}. If it is "
        f"not, give crs={other!r} (--crs)."
    )
    return DEGREES if degrees else None


def places(
    table: Table, found: dict[str, Any], crs: str | None = None
) -> tuple[dict[str, Floats], str | None]:
    """x and y as they are in the table, and their coordinate system if it is known.

    `crs` is for a table that names none, and may be "plane".
    """
    if "longitude" in found:
        x, y = _angle(table, found["longitude"], "EW"), _angle(table, found["latitude"], "NS")
        return {"x": x, "y": y}, DEGREES
    marked = None
    if "x" in found:
        x, y = (table.numbers(found[key]) for key in "xy")
        units = [table.units.get(found[key], "") for key in "xy"]
        if units[0] and units[0] != units[1] and (scale := scale_of(units[1], units[0])):
            y = y * scale
            table.notes.append(f"{found['y']!r} is converted from {units[1]} to {units[0]}.")
    else:
        written = not has_shapes(table)
        shapes, marked = shapes_of(table, found["geometry"])
        if written and not (marked or crs):
            marked = guess_system(table, shapes)
        x, y = _points(shapes)
    return {"x": x, "y": y}, chosen_system(table, marked, crs)


def chosen_system(table: Table, marked: str | None, crs: str | None) -> str | None:
    """The system that is `marked` on shapes, or the user's `crs` if the format only implies one.
    "plane" sets any system aside."""
    if crs == "plane":
        return None
    if crs is None or (marked and not table.crs_implied):
        if crs not in (None, marked):
            table.notes.append(
                f"The file names its coordinate system, so {crs} is not used for it."
            )
        return marked
    return crs


def _points(shapes: pd.Series) -> tuple[Floats, Floats]:
    array = shapes.where(shapes.notna(), None).to_numpy(object)
    lone = np.array([getattr(each, "geom_type", "") == "MultiPoint" for each in array], bool)
    lone[lone] = shapely.get_num_geometries(array[lone]) == 1
    try:
        return points_of(shapes.where(~lone, shapely.centroid(array)) if lone.any() else shapes)
    except InputError as error:
        raise (Missing if shapes.isna().any() else InputError)(str(error)) from None


def _angle(table: Table, name: Any, letters: str) -> Floats:
    """In degrees, from any unit that the file marks, or from a text such as 116.5°W."""
    scale = scale_of(table.units.get(name, ""), "deg") or 1
    texts = table.cells[name].astype(str) if table.cells[name].dtype.kind == "O" else None
    if texts is None or not texts.str.contains(f"[°{letters}]$").any():
        return scale * table.numbers(name)
    signs = np.where(texts.str.fullmatch(rf"[^-]*{letters[1]}"), -1, 1)
    table.put(name, texts.str.replace(rf"^([^-]*?)\s*°?\s*[{letters}]$|°$", r"\1", regex=True))
    return signs * table.numbers(name)
