"""The part of the sky that a survey covered."""

import re
from os import PathLike
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import read_bytes, read_text
from lgcp_spde.galaxy.sky import has_sky, position, sky_column
from lgcp_spde.geometry.window import as_polygon
from lgcp_spde.io.tabular.astro import need_astropy
from lgcp_spde.io.tabular.formats import is_binary, read_table
from lgcp_spde.io.tabular.json_tables import from_json
from lgcp_spde.io.tabular.vectors import polygons_in

_SKY_FRAMES = ("fk5", "icrs", "j2000")
_OTHER_FRAMES = r"image|physical|fk4|b1950|galactic|ecliptic|linear|amplifier|detector|wcs\w?"
_QUOTED = r"""=\s*(\{[^}]*\}|"[^"]*"|'[^']*')"""  # the value of a property, such as a text
_LABELS = ("text", "point", "line", "vector", "ruler", "compass")
Rings = list[tuple[Floats, bool]]  # vertices, and whether they bound a hole


def read_footprint(path: str | PathLike[str]) -> Any:
    """Read the part of the sky that a survey covered.

    Args:
        path: GeoJSON, DS9 polygons, or a table of vertices.

    Returns:
        A shapely shape in degrees. One that crosses RA = 0 has right ascensions beyond 0 or 360,
        so that it stays whole.

    Examples:
        >>> galaxy.read_footprint("footprint.geojson").geom_type
        'Polygon'
    """
    need_astropy()
    binary = is_binary(read_bytes(path))
    text = "" if binary else read_text(path)
    if text.lstrip().startswith("{"):
        shapes = _geojson(path, text)
    elif re.search(r"Region file format|(^|;)\s*[-+]?(polygon|circle|box)\b", text, re.I | re.M):
        shapes = [_ds9(path, text)]
    else:
        table = read_table(path, has_sky)
        ring = np.column_stack([sky_column(table, axis, None) for axis in ("ra", "dec")])
        shapes = [[(ring, False)]]
    if not any(not hole for rings in shapes for _, hole in rings):
        raise InputError(f"{path} holds no polygon. Draw the survey's outline as one.")
    return shapely.union_all([_combine(path, rings, shapes[0][0][0]) for rings in shapes])


def _combine(path: str | PathLike[str], rings: Rings, first: Floats) -> Any:
    parts: dict[bool, list[Any]] = {False: [], True: []}
    for ring, hole in rings:
        try:
            if len(ring):
                ring = np.column_stack([unwrap(ring[:, 0], first[0, 0]), ring[:, 1]])
            parts[hole].append(as_polygon(ring))
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None
    return shapely.union_all(parts[False]).difference(shapely.union_all(parts[True]))


def unwrap(ra: Floats, near: float) -> Floats:
    return ra - 360 * np.round((ra - near) / 360)


def _geojson(path: str | PathLike[str], text: str) -> list[Rings]:
    return [
        [(shapely.get_coordinates(ring), k > 0) for k, ring in enumerate(shapely.get_rings(part))]
        for part in polygons_in(from_json(text, path).cells.get("geometry", []))
    ]


def _ds9(path: str | PathLike[str], text: str) -> Rings:
    rings = []
    frame = "physical"
    excluding = False
    for number, line in enumerate(text.lower().split("\n"), start=1):
        line, _, properties = re.sub(_QUOTED, "=", line).partition("#")
        commands = line.rstrip("; \t").split(";")
        for count, command in enumerate(commands, start=1):
            word, *values = re.split(r"[\s,()]+", command.strip(" \t\xa0|)"))
            if word == "global":
                excluding = _excludes(command, excluding)
            elif word in _SKY_FRAMES or re.fullmatch(_OTHER_FRAMES, word):
                frame = word
            elif not word or word in _LABELS or "point" in values[:1]:
                continue
            elif word.lstrip("+-") != "polygon":
                raise InputError(f"Line {number} of {path} is a {word!r}. Draw it as a polygon.")
            elif frame not in _SKY_FRAMES:
                raise InputError(
                    f"Line {number} of {path} is in {frame} coordinates. Save the regions from DS9 "
                    "in fk5 or icrs."
                )
            elif len(values) % 2 or len(values) < 6:
                raise InputError(f"Line {number} of {path} needs 3 or more whole (RA, Dec) pairs.")
            else:
                ring = [position(*pair) for pair in zip(values[::2], values[1::2], strict=True)]
                hole = _excludes(properties if count == len(commands) else "", excluding)
                rings.append((np.array(ring), word[0] == "-" or (hole and word[0] != "+")))
    return rings


def _excludes(properties: str, default: bool) -> bool:
    """astropy's regions marks a hole by include=0, where DS9 itself writes -polygon."""
    include = re.search(r"\binclude\s*=\s*(\w+)", properties)
    return include[1] in ("0", "false", "no") if include else default
