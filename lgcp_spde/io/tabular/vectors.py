"""Shapes with their attributes, from shapefiles and GeoPackages."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from lgcp_spde._util.errors import InputError
from lgcp_spde._util.files import FilePath, check_file, foreign, optional
from lgcp_spde._util.limits import MOST_EVENTS, at_most
from lgcp_spde._util.systems import known_system
from lgcp_spde._util.validation import listing
from lgcp_spde.geometry.projections.projection import DEGREES, in_degrees, looks_like_degrees
from lgcp_spde.io.tabular.table import Table

_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
GIS_SUFFIXES = tuple(_SIGNATURES)


def read_gis(path: FilePath, layer: str | None = None, source: FilePath | None = None) -> Table:
    """The shapes are in the column "geometry". `source` is the file that it was unpacked from."""
    suffix = Path(path).suffix.lower()
    local = check_file(path)
    source = source or path
    pyogrio = optional("pyogrio", "gis")
    with local.open("rb") as file:  # GDAL would otherwise follow a file that points elsewhere
        if not file.read(16).startswith(_SIGNATURES[suffix]):
            raise InputError(f"{source} is not a {suffix} file. Export it again.")
    if suffix == ".shp" and not any(local.with_suffix(s).exists() for s in (".shx", ".SHX")):
        raise InputError(f"{source} lacks its .shx file. Keep all of a shapefile's parts together.")
    with foreign(source, "a shapefile or GeoPackage"):
        layers = [name for name, kind in pyogrio.list_layers(local) if kind]
        if layer not in layers and (layer or len(layers) != 1):
            raise InputError(f"{source} has the layers {listing(layers, 20)}. Name the one to use.")
        layer = layer or layers[0]
        count = pyogrio.read_info(local, layer)["features"]
        at_most(count, MOST_EVENTS, f"{source} claims {{}} shapes", "Cut it down.")
        about, _, shapes, fields = pyogrio.raw.read(local, layer, datetime_as_string=True)
        cells = pd.DataFrame(dict(zip(about["fields"], fields, strict=True)), range(len(shapes)))
        table = Table(cells.assign(geometry=shapely.from_wkb(shapes)), source, crs=about["crs"])
    if table.crs and not known_system(table.crs) and in_degrees(table.crs):
        _guess_degrees(table)
    return table


def _guess_degrees(table: Table) -> None:
    """GDAL has long written an "undefined geographic" system for any shapes that have none."""
    table.crs_implied = True
    table.crs = None
    points = shapely.get_coordinates(table.cells["geometry"])
    if len(points) and looks_like_degrees(np.append(points.min(axis=0), points.max(axis=0))):
        table.crs = DEGREES
        table.warn(
            f"{table.source} has an undefined coordinate system, and looks like longitude and "
            "latitude. If it is not, give its crs, or crs='plane' (--crs)."
        )


def polygons_in(shapes: Any) -> list[Any]:
    parts = [shape for shape in shapes if shape is not None]
    for _ in range(3):  # collections, and the multipolygons in them
        parts = list(shapely.get_parts(parts)) if parts else []
    return [part for part in parts if part.geom_type == "Polygon" and not part.is_empty]
