"""A window from a GIS file, a list of vertices, or a mesh."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.arrays import Floats
from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, decode, foreign, read_bytes
from lgcp_spde._util.spelling import plain_spaces
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.projection import DEGREES, crs_text, in_degrees
from lgcp_spde.geometry.repair import from_vertices
from lgcp_spde.geometry.window import Window, as_polygon
from lgcp_spde.io.catalogue.places import (
    guess_system,
    has_places,
    has_shapes,
    place_columns,
    places,
    shapes_of,
)
from lgcp_spde.io.meshes import R_SUFFIXES, is_mesh, is_r_mesh, read_mesh
from lgcp_spde.io.tabular.formats import is_binary, read_table
from lgcp_spde.io.tabular.r_objects import Frame, RShapes, named, objects_in, read_r
from lgcp_spde.io.tabular.table import Table
from lgcp_spde.io.tabular.text.delimited import from_text
from lgcp_spde.io.tabular.vectors import GIS_SUFFIXES, polygons_in
from lgcp_spde.io.triangle_files import read_poly

_YES = "true", "t", "yes", "1", "1.0"
_NO = "false", "f", "no", "0", "0.0"
_BOUNDARY = r"(?i).*(boundary|bnd|window|border|outline|region|domain|ppoly)[^$]*"


def read_window(
    path: FilePath,
    time: Any = None,
    *,
    name: str | None = None,
    crs: Any = None,
    gaps: Any = (),
    time_unit: str = "days",
) -> Window:
    """Read a window: the union of a file's polygons, or of a mesh's triangles.

    Args:
        path: GeoJSON, well-known text, a shapefile, a GeoPackage, a list of vertices, an R file or
            a mesh.
        time: As for `Window`.
        name: A GeoPackage layer, a Gmsh physical group or an R object. Without it, an R file gives
            the survey's boundary.
        crs: It replaces the file's coordinate system.
        gaps: As for `Window`.
        time_unit: As for `Window`.

    Returns:
        The window.

    Examples:
        >>> ls.write_mesh(ls.build_mesh(window, 1.0, margin=0), "square.msh")
        >>> round(ls.read_window("square.msh", time=(0, 10)).volume)
        160
    """
    shapes, marked = _read(Path(path), name, guess=crs is None)
    if not (parts := polygons_in(shapes)):
        raise InputError(f"{path} holds no polygon. Give the outline as one, or as its vertices.")
    crs = marked if crs is None else crs
    try:
        if crs not in (None, "plane") and in_degrees(crs_text(crs)):
            outline = shapely.MultiPolygon(parts)  # the window joins them once they are projected
        else:
            outline = shapely.union_all([as_polygon(part) for part in parts])
        return Window(outline, time, crs=crs, gaps=gaps, time_unit=time_unit)
    except InputError as error:
        raise InputError(f"For the window in {path}: {error}") from None


def _read(path: Path, name: str | None, guess: bool) -> tuple[Any, str | None]:
    """The shapes, and their coordinate system. With `guess`, that of a column of WKT is guessed."""
    if path.suffix.lower() in R_SUFFIXES:
        return _from_r(path, name)
    if is_mesh(path):
        return [read_mesh(path, name=name).outline()], None
    if path.suffix.lower() == ".poly":
        return [read_poly(path)], None
    data = b"" if path.suffix.lower() in GIS_SUFFIXES else read_bytes(path)
    text = "" if is_binary(data) else plain_spaces(decode(data, path))
    if text.lstrip()[:1] in "{[<":
        return _from_table(read_table(path, lambda names: has_places(names, {}), sheet=name), guess)
    if start := re.match(r"\s*(?:SRID=(\d+);)?\s*(?=(MULTI)?POLYGON|GEOMETRYCOLL)", text, re.I):
        with foreign(path, "WKT"):
            texts = re.split(r"(?<=\))\s*\n\s*(?=[A-Za-z])", text[start.end() :].strip())
            return shapely.from_wkt(texts), start[1] and f"EPSG:{start[1]}"
    lines = text.split("\n")
    if not re.search(r"^[^#\n]*[a-df-zA-DF-Z]", text, re.M):  # bare pairs, as in "0.5, 2"
        pairs = [
            re.split(r"[\s,;]+", line.strip()) for line in lines if line.strip()[:1].strip("#")
        ]
        if (
            pairs
            and all(len(pair) == 2 for pair in pairs)
            and not re.search(r"#.*\blat", text, re.I)
        ):
            lines = ["x y", *(" ".join(pair) for pair in pairs)]
    return _from_table(from_text(lines, path, lambda names: has_places(names, {})), guess)


def _outline_of(item: Any) -> RShapes | None:
    if isinstance(item, Frame) and "geometry" in item.cells:
        item = RShapes(list(item.cells["geometry"]), item.crs)
    elif isinstance(item, Frame):
        item = item.window
    return item if isinstance(item, RShapes) and polygons_in(item.shapes) else None


def _from_r(path: Path, name: str | None) -> tuple[Any, str | None]:
    """The survey's boundary. A mesh reaches far beyond it, so one is taken only by name."""
    content = read_r(read_bytes(path), path)
    outlines = objects_in(content, lambda item: _outline_of(item) is not None)
    chosen = named(outlines, name)
    if name is None and len(chosen) > 1:
        chosen = [label for label in chosen if re.fullmatch(_BOUNDARY, label)]
    if len(chosen) == 1 and (found := _outline_of(outlines[chosen[0]])):
        return found.shapes, found.crs
    if name is not None and named(objects_in(content, is_r_mesh), name):
        return [read_mesh(path, name=name).outline()], None
    held = f"the outlines {listing(list(outlines), 20)}. Name one" if outlines else "no polygon"
    raise InputError(
        f"The survey's boundary is not clear in {path}, which holds {held}. A mesh reaches beyond "
        "the survey. If it does not here, use Window(read_mesh(path).outline())."
    )


def _from_table(table: Table, guess: bool) -> tuple[Any, str | None]:
    try:
        found = place_columns(table, {})
    except InputError:
        raise InputError(
            f"{table.source} needs one column named x and one named y, or longitude and latitude. "
            f"It has {listing(table.names, 40)}, so rename them. For RA and Dec, use "
            "galaxy.read_footprint."
        ) from None
    if "geometry" in found:
        shapes, crs = shapes_of(table, found["geometry"])
        unknown = guess and not (crs or has_shapes(table))
        return shapes.where(shapes.notna(), None), guess_system(table, shapes) if unknown else crs
    table.settle_decimal(list(found.values()))
    own, crs = places(table, found)
    return _rings(table, np.column_stack([own["x"], own["y"]])), crs and DEGREES


def _rings(table: Table, vertices: Floats) -> list[Any]:
    """One polygon, or one for each value of a column `ring`, less those that `hole` marks."""
    ring, hole = (table.find(None, name, name, needed=False) for name in ("ring", "hole"))
    labels = np.zeros(len(vertices)) if ring is None else table.cells[ring].astype(str).to_numpy()
    cut = np.zeros(len(vertices), bool)
    if ring is not None and hole is not None:
        words = table.cells[hole].astype(str).str.strip().str.lower()
        cut = words.isin(_YES).to_numpy()
        table.refuse(hole, ~(cut | words.isin(_NO).to_numpy()), "true or false")
    solids: list[Any] = []
    holes: list[Any] = []
    for rows in pd.Series(labels).groupby(labels, sort=False).indices.values() or [[]]:
        if len(rows) < 3:
            raise InputError(f"{table.source} needs 3 or more vertices in each ring.")
        (holes if cut[rows[0]] else solids).append(from_vertices(vertices[rows]))
    if ring is not None and hole is None and _any_nested(solids):
        raise InputError(
            f"In {table.source}, one ring lies within another. Add a column hole, which is true "
            "for the rings to cut out and false for the others."
        )
    # An island in a lake lies within a hole, and keeps its own ground.
    return [
        shapely.Polygon(each.exterior, [k.exterior for k in holes if _owner(k, solids) is each])
        for each in solids
    ]


def _any_nested(rings: list[Any]) -> bool:
    return len(shapely.STRtree(rings).query(rings, "contains_properly").T) > 0


def _owner(hole: Any, solids: list[Any]) -> Any:
    """The smallest of the rings about it, if there is one."""
    around = [each for each in solids if each.area > hole.area and each.intersects(hole)]
    return min(around, key=lambda each: each.area, default=None)
