"""A window from a GIS file, a list of vertices, or a mesh."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, decode, foreign, read_bytes
from lgcp_spde.geometry.projection import DEGREES, crs_text, in_degrees
from lgcp_spde.geometry.window import Window, as_polygon
from lgcp_spde.io.events import has_places, place_columns, places
from lgcp_spde.io.meshes import is_mesh, read_mesh
from lgcp_spde.io.tables import Table, from_text, read_table
from lgcp_spde.io.triangle_files import read_poly
from lgcp_spde.io.vectors import VECTOR_SUFFIXES, geojson, polygons_in, read_vectors


def read_window(
    path: FilePath,
    time: Any = None,
    *,
    name: str | None = None,
    crs: Any = None,
    gaps: Any = (),
    time_unit: str = "days",
) -> Window:
    """The union of a file's polygons, or of a mesh's triangles.

    `name` picks a GeoPackage layer, a Gmsh physical group or an R object. `crs` replaces the
    file's coordinate system. The rest is as for Window.
    """
    shapes, marked = _read(Path(path), name)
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


def _read(path: Path, name: str | None) -> tuple[Any, str | None]:
    if is_mesh(path):
        return [read_mesh(path, name=name).outline()], None
    if path.suffix.lower() in VECTOR_SUFFIXES:
        table = read_vectors(path, name)
        return table.cells["geometry"], table.crs
    if path.suffix.lower() == ".poly":
        return [read_poly(path)], None
    if (data := read_bytes(path)).startswith((b"PAR1", b"PK\3\4")):
        return _from_table(read_table(path, lambda names: has_places(names, {}), sheet=name))
    text = decode(data, path)
    if text.lstrip().startswith("{"):
        table = geojson(text, path)
        return table.cells["geometry"], table.crs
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
    return _from_table(from_text(lines, path, lambda names: has_places(names, {})))


def _from_table(table: Table) -> tuple[Any, str | None]:
    if not (found := place_columns(table, {})):
        return table.cells["geometry"], table.crs
    table.settle_decimal(list(found.values()))
    own, crs = places(table, found)
    if len(own["x"]) < 3:
        raise InputError(f"{table.source} needs 3 or more vertices.")
    return [shapely.Polygon(np.column_stack([own["x"], own["y"]]))], crs and DEGREES
